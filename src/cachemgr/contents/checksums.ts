import { crc32 } from "../../platform/crc.js";
import { firstIndex } from "../../platform/search.js";

const MAX_RUN_BYTES = 1024 * 1024;

/** The CRC-32 of a range of a blob. */
export type Sum = readonly [at: number, length: number, crc: number];

const NO_SUMS: readonly Sum[] = [];

interface Run {
  readonly start: number;
  end: number;
  /** Unknown after a write in the middle, until `seal` reads the run back. */
  crc: number | undefined;
  sealed: boolean;
  /** The sealed part of a run that has grown since. */
  head?: Sum;
  /** Written or checked lately. */
  trusted: boolean;
}

/** Checksums of all that has been written to a blob. They find data torn by a power loss, and damage that came later. */
export class Checksums {
  /** A number stands for the CRC of one sum, of the first `#length` bytes, which is all that a small file has. */
  #sealed: readonly Sum[] | number = NO_SUMS;
  #length = 0;
  /** Made for a use, which most of the blobs in a long log do not have for a while. */
  #expanded: Run[] | undefined;
  /** For the runs, until they are made. */
  #isTrusted = false;

  constructor(sums: readonly Sum[] = NO_SUMS) {
    this.#keep(sums);
  }

  get #runs(): Run[] {
    this.#expanded ??= this.sums.map(([start, length, crc]) => ({
      start,
      end: start + length,
      crc,
      sealed: true,
      trusted: this.#isTrusted,
    }));
    return this.#expanded;
  }

  /** As of the last `seal`. */
  get sums(): readonly Sum[] {
    return typeof this.#sealed === "number" ? [[0, this.#length, this.#sealed]] : this.#sealed;
  }

  /** `known` is false for a write that failed, and may have changed any part of its range. */
  note(data: Buffer, at: number, known: boolean): void {
    const end = at + data.length;
    for (let position = at; position < end; ) {
      const index = this.#firstEndingAfter(position);
      const next = this.#runs[index];
      if (next && next.start <= position) {
        this.#spoil(index, next);
        position = next.end;
        continue;
      }
      const gapEnd = Math.min(end, next?.start ?? end);
      position = known ? this.#fill(index, data.subarray(position - at, gapEnd - at), position) : gapEnd;
    }
  }

  /** The sums of what has changed since the last call. */
  seal(compute: (at: number, length: number) => number): Sum[] {
    const runs: Run[] = [];
    for (const run of this.#runs) {
      const last = runs.at(-1);
      if (
        last &&
        !last.sealed &&
        !last.head &&
        !run.sealed &&
        !run.head &&
        last.end === run.start &&
        run.end - last.start <= MAX_RUN_BYTES
      )
        Object.assign(last, { end: run.end, crc: undefined });
      else runs.push(run);
    }
    this.#expanded = runs;
    const sums = runs.map((run): Sum => {
      run.crc ??= compute(run.start, run.end - run.start);
      return [run.start, run.end - run.start, run.crc];
    });
    const changed = sums.filter((_, index) => !runs[index]?.sealed);
    for (const run of runs) Object.assign(run, { sealed: true, head: undefined });
    this.#keep(sums);
    this.#fold();
    return changed;
  }

  /** Checks, once, the runs that a range touches. */
  verify(at: number, length: number, compute: (at: number, length: number) => number | undefined): boolean {
    const wasFolded = !this.#expanded;
    for (let index = this.#firstEndingAfter(at); ; index++) {
      const run = this.#runs[index];
      if (!run || run.start >= at + length) break;
      if (!run.trusted && run.crc !== undefined && compute(run.start, run.end - run.start) !== run.crc) return false;
      run.trusted = true;
    }
    if (wasFolded) this.#fold();
    return true;
  }

  /** Takes over the sealed runs of other parts of the blob. */
  include(other: Checksums): void {
    this.#expanded = [...this.#runs, ...other.#runs].sort((a, b) => a.start - b.start);
    this.#keep([...this.sums, ...other.sums].sort(([a], [b]) => a - b));
  }

  /** The next read of each run checks it again. */
  distrust(): void {
    this.#isTrusted = false;
    for (const run of this.#expanded ?? []) run.trusted = false;
  }

  #keep(sums: readonly Sum[]): void {
    const only = sums.length === 1 ? sums[0] : undefined;
    if (only?.[0] === 0) [, this.#length, this.#sealed] = only;
    else this.#sealed = sums;
  }

  /** For runs that are all sealed. A single one can be made again from its sum. */
  #fold(): void {
    const runs = this.#runs;
    if (runs.length === 1) [this.#expanded, this.#isTrusted] = [undefined, (runs[0] as Run).trusted];
  }

  /** A run will have to be read back. What was sealed of it keeps its sum, or damage there would be taken for data. */
  #spoil(index: number, run: Run): void {
    if (run.head) {
      const [start, length, crc] = run.head;
      const head = { start, end: start + length, crc, sealed: true, trusted: run.trusted };
      this.#runs.splice(index, 1, head, {
        start: head.end,
        end: run.end,
        crc: undefined,
        sealed: false,
        trusted: true,
      });
    } else Object.assign(run, { crc: undefined, sealed: false });
  }

  /** Adds a start of `data` to the run before `index`, or to a new one. Returns where that ends. */
  #fill(index: number, data: Buffer, at: number): number {
    let run = this.#runs[index - 1];
    // Recovery would take old damage in a run that has grown for a torn write, and drop all later transactions.
    if (!run?.trusted || run.end !== at || run.end - run.start >= MAX_RUN_BYTES) {
      run = { start: at, end: at, crc: 0, sealed: false, trusted: true };
      this.#runs.splice(index, 0, run);
    }
    if (run.sealed && run.crc !== undefined) run.head = [run.start, run.end - run.start, run.crc];
    const part = data.subarray(0, run.start + MAX_RUN_BYTES - at);
    if (run.crc !== undefined) run.crc = crc32(part, run.crc);
    run.sealed = false;
    run.end += part.length;
    return run.end;
  }

  #firstEndingAfter(offset: number): number {
    return firstIndex(this.#runs, (run) => run.end > offset);
  }
}
