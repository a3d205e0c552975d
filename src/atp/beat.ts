import type { Clock } from "../platform/clock.js";
import { CLOCK_DRIFT } from "./limits.js";

const BEAT_MS = 1024;
/** Each interval divides the next, so flows that differ in theirs still meet. */
const MAX_INTERVAL_MS = 8 * BEAT_MS;

/** The latest moment, by `nowMs`, at which the wall clock began the longest interval. Time stamps count from there. */
export function beatOriginMs(clock: Clock): number {
  return clock.nowMs() - Number((clock.wallNs() / 1000n) % BigInt(1000 * MAX_INTERVAL_MS)) / 1000;
}

/** Moments on which all flows agree without a word: they go by the responder's wall clock, which its time stamps tell. */
export class Beat {
  private bestTripMs = Number.POSITIVE_INFINITY;
  private sampledMs = 0;

  constructor(
    private originMs: number,
    private readonly isResponder: boolean,
  ) {}

  /** The quickest round trip tells best how the two clocks differ. */
  add(delayMs: number, roundTripMs: number, nowMs: number): void {
    if (this.isResponder) return;
    this.bestTripMs += 2 * CLOCK_DRIFT * (nowMs - this.sampledMs);
    this.sampledMs = nowMs;
    if (roundTripMs > this.bestTripMs) return;
    this.bestTripMs = roundTripMs;
    this.originMs = roundTripMs / 2 - delayMs;
  }

  /** The first beat after `afterMs`, among those that are at least `spacingMs` apart. */
  next(afterMs: number, spacingMs: number): number {
    let intervalMs = BEAT_MS;
    while (intervalMs < spacingMs && intervalMs < MAX_INTERVAL_MS) intervalMs *= 2;
    return this.originMs + intervalMs * (Math.floor((afterMs - this.originMs) / intervalMs) + 1);
  }
}
