const MIN_SAMPLE_PACKETS = 64;
const MIN_LOST_PACKETS = 8;
const TOLERATED_LOSS = 0.03;
const MAX_AMBIENT_LOSS = 0.35;
const CUT_TO = 0.95;
const FIRST_STEP = 0.005;
/** The first cut may come while the window is still far too small for the link. */
const STEP_AFTER_FIRST_CUT = 0.125;
/** The ceiling rises to no more than this many times what has got through. */
const HEADROOM = 1.5;
const CLEAN_FADING = 0.8;

/**
 * A ceiling on the sending rate, for bottlenecks that drop before they delay: shallow buffers, policers, a full socket.
 * It is cut to what got through, and then rises ever faster. Loss that outlasts a cut is the link's own, and is excused.
 */
export class LossGuard {
  ceilingBytesPerMs = Number.POSITIVE_INFINITY;
  private step = 0;
  private acked = 0;
  private lost = 0;
  private peakBytesPerMs = 0;
  /** The peak of the latest samples without undue loss. In a flood, far less gets through than the link can carry. */
  private cleanBytesPerMs = 0;
  private ambientLoss = 0;
  private isAfterCut = false;

  count(acked: number, lost: number): void {
    this.acked += acked;
    this.lost = Math.max(0, this.lost + lost);
  }

  /** Takes the rate that got through and the rate that the window would allow. Returns whether the ceiling was cut. */
  endRound(deliveredBytesPerMs: number, allowedBytesPerMs: number): boolean {
    this.peakBytesPerMs = Math.max(this.peakBytesPerMs, deliveredBytesPerMs);
    if ((this.acked + this.lost >= MIN_SAMPLE_PACKETS || this.lost >= MIN_LOST_PACKETS) && this.endSample())
      return true;
    if (this.ceilingBytesPerMs < allowedBytesPerMs) {
      const provenBytesPerMs = Math.max(this.peakBytesPerMs, this.cleanBytesPerMs);
      const raised = Math.min((1 + this.step) * this.ceilingBytesPerMs, HEADROOM * provenBytesPerMs);
      this.ceilingBytesPerMs = Math.max(this.ceilingBytesPerMs, raised);
      this.step = Math.min(1.5 * this.step, 1);
    }
    return false;
  }

  private endSample(): boolean {
    const { lost, peakBytesPerMs, isAfterCut } = this;
    const total = this.acked + lost;
    const loss = lost / total;
    this.acked = 0;
    this.lost = 0;
    this.peakBytesPerMs = 0;
    this.isAfterCut = false;
    if (isAfterCut) this.ambientLoss = Math.min(MAX_AMBIENT_LOSS, (this.ambientLoss + loss) / 2);
    else if (lost === 0) this.ambientLoss *= 0.8;
    const expected = total * (TOLERATED_LOSS + this.ambientLoss);
    const isUndue = lost >= MIN_LOST_PACKETS && lost >= expected + 3 * Math.sqrt(expected);
    if (isUndue) this.cut(peakBytesPerMs);
    else this.cleanBytesPerMs = Math.max(peakBytesPerMs, CLEAN_FADING * this.cleanBytesPerMs);
    return isUndue;
  }

  private cut(peakBytesPerMs: number): void {
    const { ceilingBytesPerMs, cleanBytesPerMs } = this;
    const isFirst = ceilingBytesPerMs === Number.POSITIVE_INFINITY;
    this.ceilingBytesPerMs = CUT_TO * Math.min(ceilingBytesPerMs, Math.max(peakBytesPerMs, cleanBytesPerMs));
    this.cleanBytesPerMs = 0;
    // Only a ceiling that the link has just carried, and that stays a while, can show loss to be the link's own.
    this.isAfterCut = !isFirst && CUT_TO * cleanBytesPerMs <= peakBytesPerMs;
    this.step = isFirst ? STEP_AFTER_FIRST_CUT : FIRST_STEP;
  }
}
