import { SeededRandom } from "../../platform/simulated/seeded-random.js";

export const KB = 1024;
export const MB = 1024 * KB;

/** Bytes that do not compress. */
export function noise(size: number, seed: number = 1): Buffer {
  return new SeededRandom(seed).bytes(size);
}

/** Text that compresses about as well as source code. */
export function prose(size: number, seed: number = 1): Buffer {
  const random = new SeededRandom(seed);
  const words = Array.from({ length: 120 }, () => random.bytes(2 + random.below(4)).toString("hex"));
  let text = "";
  while (text.length < size) text += random.pick(words) + random.pick([" ", " ", ".", "(", ")\n    "]);
  return Buffer.from(text.slice(0, size));
}

export type Filler = typeof noise;

export interface KnownFile {
  readonly path: string;
  readonly size: number;
  readonly data: Buffer;
}

/** A file whose contents follow from a seed, and are made when they are first needed. */
export class SeededFile implements KnownFile {
  readonly #seed: number;
  #data: Buffer | undefined;

  constructor(
    readonly path: string,
    readonly size: number,
    random: SeededRandom,
    private readonly fill: Filler = noise,
  ) {
    this.#seed = random.below(2 ** 32);
  }

  get data(): Buffer {
    this.#data ??= this.fill(this.size, this.#seed);
    return this.#data;
  }
}

export function numbered(count: number, prefix: string): string[] {
  return Array.from({ length: count }, (_, index) => `${prefix}${String(index).padStart(6, "0")}`);
}

export function equalFiles(
  random: SeededRandom,
  directory: string,
  count: number,
  size: number,
  fill?: Filler,
): SeededFile[] {
  return numbered(count, `${directory}/f`).map((path) => new SeededFile(path, size, random, fill));
}

export function sum<Item>(items: readonly Item[], valueFor: (item: Item) => number): number {
  return items.reduce((total, item) => total + valueFor(item), 0);
}

export function bytesOf(files: readonly KnownFile[]): number {
  return sum(files, (file) => file.size);
}

/** A count at another scale, but never so small that the workload loses its shape. */
export function scaled(count: number, scale: number, least: number = 2): number {
  return Math.max(least, Math.round(count * scale));
}
