import { decodeChunkList, encodeChunkList, type RawChunk, totalSize } from "../../chunks/index.js";
import { firstIndex } from "../../platform/search.js";

/** A chunk whose data has yet to be read. */
export type Cut = Omit<RawChunk, "data">;

interface Step {
  readonly start: number;
  readonly end: number;
  readonly list: Buffer;
  readonly promising: readonly (boolean | undefined)[];
}

/** The chunks of a blob's bytes, as far as they have been cut. A chunk depends on its own bytes alone, so there may be gaps. */
export class CutList {
  /** Where cutting goes on. */
  end = 0;
  readonly #steps: Step[] = [];
  #pending: { readonly end: number; isSpoilt: boolean } | undefined;

  get isCutting(): boolean {
    return this.#pending !== undefined;
  }

  /** Adds what `cut` makes of the next `length` bytes, which it must read at once. */
  async extend(length: number, cut: (start: number) => Promise<readonly RawChunk[]>): Promise<void> {
    const start = this.end;
    const pending = { end: start + length, isSpoilt: false };
    this.#pending = pending;
    const chunks = await cut(start);
    this.#pending = undefined;
    this.end += totalSize(chunks);
    const promising = chunks.map((chunk) => chunk.isPromising);
    if (!pending.isSpoilt) this.#steps.push({ start, end: this.end, list: encodeChunkList(chunks), promising });
  }

  /** These bytes of the blob are being written. */
  spoil(start: number, end: number): void {
    if (this.#pending && start < this.#pending.end && end > this.end) this.#pending.isSpoilt = true;
    if (start >= this.end) return;
    const first = firstIndex(this.#steps, (step) => step.end > start);
    this.#steps.splice(first, firstIndex(this.#steps, (step) => step.start >= end) - first);
  }

  /** The consecutive chunks that begin exactly at `start`, and end by `end`. */
  between(start: number, end: number): Cut[] {
    const cuts: Cut[] = [];
    let next = start;
    for (let index = firstIndex(this.#steps, (step) => step.end > start); ; index++) {
      const step = this.#steps[index];
      if (!step) return cuts;
      let at = step.start;
      for (const [place, { hash, size }] of decodeChunkList(step.list).entries()) {
        if (at > next || at + size > end) return cuts;
        if (at === next) {
          cuts.push({ hash, size, isPromising: step.promising[place] });
          next += size;
        }
        at += size;
      }
    }
  }
}
