import { FULL_PACKET_BYTES } from "./limits.js";

/** Timers fire a millisecond or two late, so that much may be made up for in one burst. */
const BURST_MS = 3;

/** Spreads packets evenly over time. */
export class Pacer {
  /** When the next packet may leave. */
  nextMs = Number.NEGATIVE_INFINITY;

  spend(bytes: number, bytesPerMs: number, nowMs: number): void {
    const creditMs = Math.max(BURST_MS, FULL_PACKET_BYTES / bytesPerMs);
    this.nextMs = Math.max(this.nextMs, nowMs - creditMs) + bytes / bytesPerMs;
  }
}
