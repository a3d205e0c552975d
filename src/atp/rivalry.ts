const TOLERANCE_MS = 10;
const MAX_RATIO = 0.9;
const BACK_OFF = 0.9;
const STEP = 0.1;

/**
 * Holds a share beside flows that fill buffers, as TCP does. Other ATP flows pause on the same beat, so a queue that
 * outlasts two beats is a rival's. A queue is served in proportion to what each has in it, so we queue nearly as much.
 */
export class Rivalry {
  private ratio = MAX_RATIO;
  /** How many beats in a row have found a queue, and what is left of it beyond the tolerance. */
  private beats = 0;
  private excessMs = 0;
  private toleranceMs = TOLERANCE_MS;

  get isSuspected(): boolean {
    return this.beats === 1;
  }

  get isConfirmed(): boolean {
    return this.beats > 1;
  }

  /** How much to queue on the rivals' account. */
  get slackMs(): number {
    return this.isConfirmed ? this.ratio * this.excessMs : 0;
  }

  /** A floor can be out by a packet, which is long on a slow link. */
  onBeat(foreignMs: number, packetMs: number): void {
    this.toleranceMs = Math.max(TOLERANCE_MS, packetMs);
    this.excessMs = Number.POSITIVE_INFINITY;
    this.beats++;
    this.follow(foreignMs);
  }

  /** Between beats, others' queue can only be seen to fall. */
  follow(foreignMs: number): void {
    this.excessMs = Math.min(this.excessMs, foreignMs - this.toleranceMs);
    if (this.excessMs <= 0) this.beats = 0;
  }

  /** Backs off on loss as TCP does, so that a crowded link is not taken from it. */
  endRound(hadLoss: boolean): void {
    this.ratio = hadLoss ? BACK_OFF * this.ratio : Math.min(MAX_RATIO, this.ratio + STEP);
  }
}
