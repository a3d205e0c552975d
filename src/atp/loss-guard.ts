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
/** A sample that needs more rounds than this has only a few packets in each. */
const MAX_FULL_ROUNDS = 3;
/** While the ceiling waits for such a sample, this many packets in a row that arrive end it. */
const CLEAN_RUN_PACKETS = 16;

/**
 * A ceiling on the sending rate, for bottlenecks that drop before they delay: shallow buffers, policers, a full socket.
 * It is cut to what got through, and then rises ever faster. Loss that outlasts a cut is the link's own, and is excused.
 */
export class LossGuard {
  ceilingBytesPerMs = Number.POSITIVE_INFINITY;
  private step = 0;
  private acked = 0;
  private lost = 0;
  private ackedSinceLoss = 0;
  private rounds = 0;
  /** Of the rates of this sample's rounds. */
  private peakBytesPerMs = 0;
  private sumBytesPerMs = 0;
  /** What got through in the latest samples without undue loss. In a flood, far less gets through than the link can carry. */
  private cleanBytesPerMs = 0;
  private ambientLoss = 0;
  private isAfterCut = false;

  count(acked: number, lost: number): void {
    this.acked += acked;
    this.ackedSinceLoss = lost > 0 ? 0 : this.ackedSinceLoss + acked;
    this.lost = Math.max(0, this.lost + lost);
  }

  /** Takes the rate that got through and the rate that the window would allow. Returns whether the ceiling was cut. */
  endRound(deliveredBytesPerMs: number, allowedBytesPerMs: number): boolean {
    this.peakBytesPerMs = Math.max(this.peakBytesPerMs, deliveredBytesPerMs);
    this.sumBytesPerMs += deliveredBytesPerMs;
    this.rounds++;
    // A sample goes on until it decides. One cut short at a few losses would be too small ever to be undue.
    const hasCleared = this.isHeld && this.ackedSinceLoss >= CLEAN_RUN_PACKETS;
    if ((this.acked + this.lost >= MIN_SAMPLE_PACKETS || this.isUndue || hasCleared) && this.endSample()) return true;
    if (this.isHeld) return false;
    if (this.ceilingBytesPerMs < allowedBytesPerMs) {
      const provenBytesPerMs = Math.max(this.peakBytesPerMs, this.cleanBytesPerMs);
      const raised = Math.min((1 + this.step) * this.ceilingBytesPerMs, HEADROOM * provenBytesPerMs);
      this.ceilingBytesPerMs = Math.max(this.ceilingBytesPerMs, raised);
      this.step = Math.min(1.5 * this.step, 1);
    }
    return false;
  }

  /** Over that many rounds the ceiling would pass the link's rate again, and our own loss would be excused as the link's. */
  private get isHeld(): boolean {
    return this.isAfterCut && this.isSparse;
  }

  private get isSparse(): boolean {
    return this.rounds > MAX_FULL_ROUNDS;
  }

  private get isUndue(): boolean {
    const expected = (this.acked + this.lost) * (TOLERATED_LOSS + this.ambientLoss);
    return this.lost >= MIN_LOST_PACKETS && this.lost >= expected + 3 * Math.sqrt(expected);
  }

  /** The best round, unless rounds are so small that it is luck, or a policer's burst. Before the first cut they still grow. */
  private get carriedBytesPerMs(): number {
    const isSteady = this.isSparse && Number.isFinite(this.ceilingBytesPerMs);
    return isSteady ? this.sumBytesPerMs / this.rounds : this.peakBytesPerMs;
  }

  private endSample(): boolean {
    const { lost, carriedBytesPerMs } = this;
    const loss = lost / (this.acked + lost);
    if (this.isAfterCut) this.ambientLoss = Math.min(MAX_AMBIENT_LOSS, (this.ambientLoss + loss) / 2);
    else if (lost === 0) this.ambientLoss *= 0.8;
    const { isUndue } = this;
    this.acked = 0;
    this.lost = 0;
    this.rounds = 0;
    this.peakBytesPerMs = 0;
    this.sumBytesPerMs = 0;
    this.isAfterCut = false;
    if (isUndue) this.cut(carriedBytesPerMs);
    else this.cleanBytesPerMs = Math.max(carriedBytesPerMs, CLEAN_FADING * this.cleanBytesPerMs);
    return isUndue;
  }

  private cut(carriedBytesPerMs: number): void {
    const { ceilingBytesPerMs, cleanBytesPerMs } = this;
    const isFirst = ceilingBytesPerMs === Number.POSITIVE_INFINITY;
    this.ceilingBytesPerMs = CUT_TO * Math.min(ceilingBytesPerMs, Math.max(carriedBytesPerMs, cleanBytesPerMs));
    this.cleanBytesPerMs = 0;
    // Only a ceiling that the link has just carried, and that stays a while, can show loss to be the link's own.
    this.isAfterCut = !isFirst && CUT_TO * cleanBytesPerMs <= carriedBytesPerMs;
    this.step = isFirst ? STEP_AFTER_FIRST_CUT : FIRST_STEP;
  }
}
