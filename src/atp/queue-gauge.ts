/** Crystals differ by up to this much, so an old minimum is allowed to creep upwards. */
const CLOCK_DRIFT = 1e-4;
const FLOORS_KEPT = 3;
const STEADY_MS = 2;
const MIN_SPAN_MS = 10;

/**
 * Splits one-way delay into the path itself, other flows' queue and this flow's queue.
 *
 * Delays are differences between two unrelated clocks, so only their changes mean anything. Unlike round trips, they
 * ignore a queue on the way back. A *floor* is the delay of a small packet sent when none of ours is queued. What lies above
 * the latest floor is ours. A floor above the lowest delay ever seen is others' queue if it wavers, and a longer path if not.
 */
export class QueueGauge {
  private pathMs = Number.POSITIVE_INFINITY;
  private floorMs = Number.POSITIVE_INFINITY;
  private latestMs = 0;
  private latestAtMs = 0;
  private floors: number[] = [];
  private spanStartMs = 0;
  private spanMinMs = Number.POSITIVE_INFINITY;
  private previousSpanMinMs = Number.POSITIVE_INFINITY;

  /** Our queue as the latest packet met it. */
  get ownMs(): number {
    return this.latestMs - this.floorMs;
  }

  /** The part of our queue that has lasted, and so is no burst or jitter. */
  get standingMs(): number {
    return Math.max(0, Math.min(this.spanMinMs, this.previousSpanMinMs) - this.floorMs);
  }

  /** Everyone's queue, as the latest packet met it. */
  get totalMs(): number {
    return Math.max(0, this.latestMs - this.pathMs);
  }

  /** The queue that others have kept through our last two soundings. */
  get foreignMs(): number {
    const previousMs = this.floors.at(-2);
    return previousMs === undefined ? 0 : Math.max(0, Math.min(previousMs, this.floorMs) - this.pathMs);
  }

  add(delayMs: number, isFloor: boolean, roundTripMs: number, nowMs: number): void {
    this.pathMs = Math.min(delayMs, this.pathMs + (nowMs - this.latestAtMs) * CLOCK_DRIFT);
    this.latestMs = delayMs;
    this.latestAtMs = nowMs;
    if (isFloor) this.addFloor(delayMs);
    this.floorMs = Math.min(this.floorMs, delayMs);
    if (nowMs - this.spanStartMs > Math.max(MIN_SPAN_MS, roundTripMs / 4)) {
      this.previousSpanMinMs = this.spanMinMs;
      this.spanMinMs = delayMs;
      this.spanStartMs = nowMs;
    }
    this.spanMinMs = Math.min(this.spanMinMs, delayMs);
  }

  /** The path has changed: what was learned of the old one would pass for a queue. */
  forget(): void {
    this.pathMs = Number.POSITIVE_INFINITY;
    this.floorMs = Number.POSITIVE_INFINITY;
    this.floors = [];
  }

  private addFloor(delayMs: number): void {
    this.floorMs = delayMs;
    this.floors.push(delayMs);
    if (this.floors.length > FLOORS_KEPT) this.floors.shift();
    const lowestMs = Math.min(...this.floors);
    if (this.floors.length === FLOORS_KEPT && Math.max(...this.floors) - lowestMs < STEADY_MS) this.pathMs = lowestMs;
  }
}
