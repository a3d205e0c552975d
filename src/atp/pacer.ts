import { FULL_PACKET_BYTES } from "./limits.js";

/** Timers have whole milliseconds, so this much may always leave in one burst. */
const BURST_MS = 3;

/** Spreads packets evenly over time. */
export class Pacer {
  /** When the next packet may leave. */
  nextMs = Number.NEGATIVE_INFINITY;

  /** `lateMs` is time lost to the host, which may be made up for as well. */
  spend(bytes: number, bytesPerMs: number, lateMs: number, nowMs: number): void {
    const creditMs = Math.max(BURST_MS + lateMs, FULL_PACKET_BYTES / bytesPerMs);
    this.nextMs = Math.max(this.nextMs, nowMs - creditMs) + bytes / bytesPerMs;
  }
}
