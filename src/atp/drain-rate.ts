const MIN_SPAN_MS = 50;
/** A longer span has a stall in it. */
const MAX_SPAN_MS = 300;

/** How fast our packets have lately reached the peer, by its time stamps, leaving stalls out. */
export class DrainRate {
  bytesPerMs = 0;
  private bytes = 0;
  private startMs = Number.NEGATIVE_INFINITY;

  add(bytes: number, arrivedMs: number): void {
    const spanMs = arrivedMs - this.startMs;
    this.bytes += bytes;
    if (spanMs < MIN_SPAN_MS) return;
    if (spanMs <= MAX_SPAN_MS) this.bytesPerMs = this.bytes / spanMs;
    this.bytes = 0;
    this.startMs = arrivedMs;
  }
}
