/** The kernel's read-ahead arrives a little out of order, and leaves out the pages that it has. */
const SLIP_BYTES = 1024 * 1024;

/** The stretch of a file that has lately been read or written in a row: forwards, and at least half of it. */
export class SequentialRun {
  start = 0;
  end = 0;
  #bytes = 0;

  isContinuedBy(start: number, end: number): boolean {
    if (start < this.start || Math.abs(start - this.end) > SLIP_BYTES) return false;
    return 2 * (this.#bytes + end - start) >= end - this.start;
  }

  /** What does not continue the run begins it anew. */
  add(start: number, end: number): void {
    if (!this.isContinuedBy(start, end)) [this.start, this.end, this.#bytes] = [start, end, 0];
    this.end = Math.max(this.end, end);
    this.#bytes = Math.min(this.end - this.start, this.#bytes + end - start);
  }
}
