/** The kernel's read-ahead arrives a little out of order. */
const SLIP_BYTES = 1024 * 1024;

/** The stretch of a file that has lately been read or written in a row. */
export class SequentialRun {
  start = 0;
  end = 0;

  /** Returns whether this begins a new run. */
  add(start: number, end: number): boolean {
    const hasJumped = Math.abs(start - this.end) > SLIP_BYTES;
    if (hasJumped) this.start = start;
    this.end = hasJumped ? end : Math.max(this.end, end);
    return hasJumped;
  }
}
