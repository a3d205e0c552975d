import type { Range } from "./source.js";

const MIN_MISSES = 4;
const MAX_MISSES = 512;
const MIN_STRETCH_BYTES = 512 * 1024;

/** Finds the stretches of a file in which a reader keeps missing the cache, as a database or a loader does. */
export class Scatter {
  readonly #misses: number[] = [];

  constructor(private readonly fileBytes: number) {}

  /** Returns the widest stretch around this miss, of up to `maxBytes`, whose misses, at `missBytes` each, add up to its size. */
  missed(offset: number, missBytes: number, maxBytes: number): Range | undefined {
    if (this.#misses.push(offset) > MAX_MISSES) this.#misses.shift();
    let widest: Range | undefined;
    for (let bytes = MIN_STRETCH_BYTES; bytes <= maxBytes; bytes *= 2) {
      const start = offset - (offset % bytes);
      const end = Math.min(this.fileBytes, start + bytes);
      const count = this.#misses.filter((miss) => miss >= start && miss < end).length;
      if (count >= MIN_MISSES && count * missBytes >= end - start) widest = [start, end];
      if (bytes >= this.fileBytes) break;
    }
    return widest;
  }
}
