import { FULL_PACKET_BYTES } from "./limits.js";

const MIN_SAMPLE_PACKETS = 48;
const MIN_LOST_PACKETS = 6;
const SAMPLES_KEPT = 8;
const TOLERATED_LOSS = 0.06;

/**
 * A ceiling on the window, for bottlenecks that drop before they delay: shallow buffers, policers, a full socket.
 * Loss that stays the same however little is sent is the link's own, and lowers nothing.
 */
export class LossGuard {
  ceilingBytes = Number.POSITIVE_INFINITY;
  private stepBytes = 0;
  private acked = 0;
  private lost = 0;
  private readonly recentRates: number[] = [0];

  count(acked: number, lost: number): void {
    this.acked += acked;
    this.lost = Math.max(0, this.lost + lost);
  }

  /** Returns whether the ceiling was lowered. */
  endRound(windowBytes: number): boolean {
    const total = this.acked + this.lost;
    if (total >= MIN_SAMPLE_PACKETS || this.lost >= MIN_LOST_PACKETS) {
      const rate = this.lost / total;
      const isExcess = this.lost >= MIN_LOST_PACKETS && rate > TOLERATED_LOSS + 2 * this.ambientRate();
      this.recentRates.push(rate);
      if (this.recentRates.length > SAMPLES_KEPT) this.recentRates.shift();
      this.acked = 0;
      this.lost = 0;
      if (isExcess) {
        this.ceilingBytes = windowBytes * Math.max(0.5, 0.9 - rate);
        this.stepBytes = FULL_PACKET_BYTES / 2;
        return true;
      }
    }
    if (this.ceilingBytes < windowBytes + FULL_PACKET_BYTES) {
      this.ceilingBytes += this.stepBytes;
      this.stepBytes = Math.min(1.5 * this.stepBytes, windowBytes);
    }
    return false;
  }

  private ambientRate(): number {
    return Math.min(...this.recentRates);
  }
}
