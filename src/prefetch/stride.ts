import type { Range } from "./source.js";

/** The kernel reads whole pages, so equal steps arrive as steps that differ by one. */
const PAGE_BYTES = 4096;
/** Any read brings about this much, in whole chunks. */
const CHUNK_BYTES = 16 * 1024;
/** Each step that is like the one before is reason to fetch this many more. */
const LEAD_PER_STEP = 4;
const MAX_LEAD = 512;

/** Runs ahead of a reader that takes equal steps through a file: down a column of a table, or from the end to the start. */
export class Stride {
  #first = 0;
  #last = Number.NaN;
  #steps = 0;
  #isExact = true;
  /** How many steps beyond the last have been asked for. */
  #lead = 0;

  constructor(private readonly fileBytes: number) {}

  get isSteady(): boolean {
    return this.#steps >= 2;
  }

  /** The reader has jumped to `start`. */
  add(start: number): void {
    const error = Math.abs(start - this.#last - this.#stepBytes);
    if (error <= PAGE_BYTES) {
      this.#steps++;
      // What was asked for without a margin is asked for again with one.
      this.#lead = this.#isExact && error > 0 ? 0 : Math.max(0, this.#lead - 1);
      this.#isExact &&= error === 0;
    } else [this.#first, this.#steps, this.#isExact, this.#lead] = [this.#last, 1, true, 0];
    this.#last = start;
  }

  /** What has not been asked for yet, if the reader takes `readBytes` at each step. The lead stays within `windowBytes`. */
  next(readBytes: number, windowBytes: number): Range[] {
    const step = this.#stepBytes;
    if (!this.isSteady || step === 0) return [];
    const fitting = windowBytes / Math.min(Math.abs(step), readBytes + CHUNK_BYTES);
    const lead = Math.floor(Math.min(MAX_LEAD, LEAD_PER_STEP * (this.#steps - 1), fitting));
    if (lead - this.#lead < lead / 8) return [];
    const margin = this.#isExact ? 0 : PAGE_BYTES;
    const ranges: Range[] = [];
    while (this.#lead < lead) {
      const at = Math.round(this.#last + ++this.#lead * step);
      const [start, end] = [Math.max(0, at - margin), Math.min(this.fileBytes, at + readBytes + margin)];
      if (start >= end) continue;
      const near = ranges.at(-1);
      if (!near || start > near[1] + CHUNK_BYTES || end < near[0] - CHUNK_BYTES) ranges.push([start, end]);
      else ranges[ranges.length - 1] = [Math.min(start, near[0]), Math.max(end, near[1])];
    }
    return ranges;
  }

  get #stepBytes(): number {
    return (this.#last - this.#first) / this.#steps;
  }
}
