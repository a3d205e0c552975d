import type { Random } from "../random.js";

const ONE_WORD = new Int32Array(1);

/** The sfc32 generator: quick and repeatable, and unfit for real keys. */
export class SeededRandom implements Random {
  private a = 0x9e3779b9 | 0;
  private b: number;
  private c: number;
  private counter = 1;

  constructor(seed: number) {
    this.b = seed | 0;
    this.c = Math.floor(seed / 2 ** 32) | 0;
    for (let round = 0; round < 16; round++) this.next();
  }

  bytes(count: number): Buffer {
    const words = new Int32Array(Math.ceil(count / 4));
    this.fill(words);
    return Buffer.from(words.buffer, 0, count);
  }

  fraction(): number {
    return this.next() / 2 ** 32;
  }

  /** A whole number from 0 to `n` - 1. */
  below(n: number): number {
    return Math.floor(this.fraction() * n);
  }

  pick<T>(items: readonly T[]): T {
    if (items.length === 0) throw new RangeError("cannot pick from an empty list");
    return items[this.below(items.length)] as T;
  }

  /** A generator of its own, so that one part's draws do not shift another's. */
  fork(): SeededRandom {
    return new SeededRandom((this.next() >>> 11) * 2 ** 32 + this.next());
  }

  private next(): number {
    this.fill(ONE_WORD);
    return (ONE_WORD[0] as number) >>> 0;
  }

  /** The state is in locals meanwhile, which is several times as quick. */
  private fill(words: Int32Array): void {
    let { a, b, c, counter } = this;
    for (let index = 0; index < words.length; index++) {
      const result = (((a + b) | 0) + counter) | 0;
      counter = (counter + 1) | 0;
      a = b ^ (b >>> 9);
      b = (c + (c << 3)) | 0;
      c = (((c << 21) | (c >>> 11)) + result) | 0;
      words[index] = result;
    }
    this.a = a;
    this.b = b;
    this.c = c;
    this.counter = counter;
  }
}
