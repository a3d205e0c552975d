/** Crystals differ by up to this much, so an old minimum is allowed to creep upwards. */
const CLOCK_DRIFT = 1e-4;
const FLOORS_KEPT = 3;
const STEADY_MS = 2;
const MIN_SPAN_MS = 10;
const SPAN_ROUNDS = 0.25;
/** One high floor may be chance, so it counts for no more than this many times the one before. */
const MAX_FOREIGN_RISE = 8;
const NO_SPAN = { startMs: Number.NEGATIVE_INFINITY, minMs: Number.POSITIVE_INFINITY, maxMs: Number.NEGATIVE_INFINITY };

/**
 * Splits one-way delay into the path itself, other flows' queue and this flow's queue.
 *
 * Delays are differences between two unrelated clocks, so only their changes mean anything. Unlike round trips, they
 * ignore a queue on the way back. A *floor* is the delay of a small packet sent when none of ours is queued. What lies above
 * the latest floor is ours. A floor above the lowest delay ever seen is others' queue if it wavers, and a longer path if not.
 */
export class QueueGauge {
  private pathMs = Number.POSITIVE_INFINITY;
  floorMs = Number.POSITIVE_INFINITY;
  private latestMs = 0;
  private latestAtMs = 0;
  private floors: number[] = [];
  private span = NO_SPAN;
  private previousSpan = NO_SPAN;

  /** Our queue as the latest packet met it. */
  get ownMs(): number {
    return this.latestMs - this.floorMs;
  }

  /** The part of our queue that has lasted, and so is no burst or jitter. */
  get standingMs(): number {
    return Math.max(0, Math.min(this.span.minMs, this.previousSpan.minMs) - this.floorMs);
  }

  /** Everyone's queue, at its longest lately. */
  get peakMs(): number {
    return Math.max(0, Math.max(this.span.maxMs, this.previousSpan.maxMs) - this.pathMs);
  }

  /** The queue that others have kept since the last sounding. */
  get foreignMs(): number {
    const previousMs = this.floors.at(-2);
    if (previousMs === undefined) return 0;
    return Math.max(0, Math.min(MAX_FOREIGN_RISE * (previousMs - this.pathMs), this.floorMs - this.pathMs));
  }

  add(delayMs: number, isFloor: boolean, roundTripMs: number, nowMs: number): void {
    this.pathMs = Math.min(delayMs, this.pathMs + (nowMs - this.latestAtMs) * CLOCK_DRIFT);
    this.latestMs = delayMs;
    this.latestAtMs = nowMs;
    if (isFloor) this.addFloor(delayMs);
    this.floorMs = Math.min(this.floorMs, delayMs);
    if (nowMs - this.span.startMs > Math.max(MIN_SPAN_MS, SPAN_ROUNDS * roundTripMs)) {
      this.previousSpan = this.span;
      this.span = { startMs: nowMs, minMs: delayMs, maxMs: delayMs };
    }
    this.span.minMs = Math.min(this.span.minMs, delayMs);
    this.span.maxMs = Math.max(this.span.maxMs, delayMs);
  }

  /** The path has changed: what was learned of the old one would pass for a queue. */
  forget(): void {
    this.pathMs = Number.POSITIVE_INFINITY;
    this.floorMs = Number.POSITIVE_INFINITY;
    this.floors = [];
    this.span = NO_SPAN;
  }

  private addFloor(delayMs: number): void {
    this.floorMs = delayMs;
    this.floors.push(delayMs);
    if (this.floors.length > FLOORS_KEPT) this.floors.shift();
    const lowestMs = Math.min(...this.floors);
    if (this.floors.length === FLOORS_KEPT && Math.max(...this.floors) - lowestMs < STEADY_MS) this.pathMs = lowestMs;
  }
}
