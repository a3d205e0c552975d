import { CLOCK_DRIFT } from "./limits.js";
import { RecentLow } from "./recent.js";

const STEADY_MS = 2;
const NOISE_MS = 4;
const STANDING_ROUNDS = 0.5;
const MIN_STANDING_MS = 20;
const LASTING_MS = 500;

/**
 * Splits one-way delay into the path itself, other flows' queue and this flow's queue.
 *
 * Delays are differences between two unrelated clocks, so only their changes mean anything. Unlike round trips, they
 * ignore a queue on the way back. A *floor* is the delay when none of ours is queued, and what lies above the latest floor
 * is ours. A floor above the lowest delay ever seen is others' queue if it wavers, and a longer path if not.
 */
export class QueueGauge {
  private pathMs = Number.POSITIVE_INFINITY;
  /** The lowest delay ever, which steady floors do not raise. */
  private lowestEverMs = Number.POSITIVE_INFINITY;
  private floorMs = Number.POSITIVE_INFINITY;
  /** The last two as they were measured, the newer first. */
  private readonly floors: [number, number] = [Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY];
  private latestMs = 0;
  private latestAtMs = 0;
  private readonly standing = new RecentLow();
  private readonly lasting = new RecentLow();

  /** Our queue as the latest packet met it. */
  get ownMs(): number {
    return Math.max(0, this.latestMs - this.floorMs);
  }

  /** The part of our queue that has stood for half a round trip, and so is no burst or jitter. */
  get standingMs(): number {
    return Math.max(0, this.standing.value - this.floorMs);
  }

  /** Everyone's queue, as the latest packet met it. */
  get totalMs(): number {
    return Math.max(0, this.latestMs - this.pathMs);
  }

  /** Others' queue at the latest floor. */
  get foreignMs(): number {
    return this.floorMs > this.pathMs ? this.floorMs - this.pathMs : 0;
  }

  add(delayMs: number, roundTripMs: number, nowMs: number): void {
    const driftMs = (nowMs - this.latestAtMs) * CLOCK_DRIFT;
    this.lowestEverMs = Math.min(delayMs, this.lowestEverMs + driftMs);
    // A path does not shorten by a little: what held steady was a queue after all.
    if (delayMs < this.pathMs - NOISE_MS) this.pathMs = this.lowestEverMs;
    this.pathMs = Math.min(delayMs, this.pathMs + driftMs);
    this.floorMs = Math.min(this.floorMs, delayMs);
    this.floors[0] = Math.min(this.floors[0], delayMs);
    this.latestMs = delayMs;
    this.latestAtMs = nowMs;
    this.standing.add(delayMs, Math.max(MIN_STANDING_MS, STANDING_ROUNDS * roundTripMs), nowMs);
    this.lasting.add(delayMs, LASTING_MS, nowMs);
  }

  /** The latest packet left with nothing of ours in flight. No pause can have fallen short for it, so it counts twice. */
  takeIdleFloor(): void {
    this.setFloor(this.latestMs);
    this.floors[1] = this.latestMs;
    // Earlier delays may be those of a shorter path, and the next sounding must not go back to them.
    this.lasting.clear();
  }

  /**
   * The latest packet followed a pause. It may have been unlucky, so lower delays just before it count too.
   * With `needsTwo` the floor rises only if the last one was high as well.
   */
  takeSoundedFloor(needsTwo: boolean): void {
    const previousMs = this.floors[0];
    this.setFloor(this.lasting.value);
    if (needsTwo) this.floorMs = Math.min(this.floorMs, previousMs);
  }

  private setFloor(floorMs: number): void {
    const { floors } = this;
    const lowestMs = Math.min(floorMs, floors[0], floors[1]);
    if (Math.max(floorMs, floors[0], floors[1]) - lowestMs < STEADY_MS) this.pathMs = lowestMs;
    // Flows that differ in their floors differ in their shares, so a little noise must not move it.
    this.floorMs = floorMs - lowestMs < NOISE_MS ? Math.max(this.pathMs, lowestMs) : floorMs;
    floors[1] = floors[0];
    floors[0] = floorMs;
  }
}
