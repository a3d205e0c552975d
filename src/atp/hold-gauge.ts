import { FULL_PACKET_BYTES } from "./limits.js";
import { RecentHigh } from "./recent.js";
import type { Sample } from "./window.js";

/** Longer than a Wi-Fi beacon interval. A hold that does not come in every such span is a stall. */
const SPAN_MS = 125;
const SPANS = 4;
/** Holds hide while the link is full, so they are remembered this long. */
const MEMORY_MS = 4000;
/** The window's reserve bridges the gap that this much of another flow causes. */
const BRIDGED_BYTES = 2 * FULL_PACKET_BYTES;
/** Acknowledgements are asked for twice as often. One that covers more of the window is of packets that came all at once. */
const CLUMP_PART = 0.25;
/** Times between holds that differ by less than this part are those of a schedule. */
const PERIOD_TOLERANCE = 0.1;

/** The most that has lately been reached in each of several spans in a row. */
class Recurring {
  private readonly highs = new Float64Array(SPANS);
  private readonly recurring = new RecentHigh();
  private index = 0;
  private startMs = Number.NEGATIVE_INFINITY;

  get value(): number {
    return Math.max(0, this.recurring.value);
  }

  add(value: number, nowMs: number): void {
    const { highs } = this;
    if (nowMs - this.startMs > SPAN_MS) {
      this.recurring.add(Math.min(...highs), MEMORY_MS, nowMs);
      this.index = (this.index + 1) % SPANS;
      highs[this.index] = 0;
      this.startMs = nowMs;
    }
    highs[this.index] = Math.max(highs[this.index] ?? 0, value);
  }
}

/**
 * Finds how long the link regularly *holds* packets: it delivers none of ours although one waits, as a radio does that sleeps
 * or takes turns. That wait is not our queue. Sending less would not shorten it, and would leave the link idle afterwards.
 */
export class HoldGauge {
  private readonly holds = new Recurring();
  private readonly periods = new Recurring();
  private readonly last = {
    arrivedMs: Number.POSITIVE_INFINITY,
    deliveredBytes: 0,
    bytes: FULL_PACKET_BYTES,
    gapMs: 0,
  };
  private readonly lastHold = { endMs: Number.NEGATIVE_INFINITY, periodMs: 0 };

  /** The wait to put up with, if holds come at random. Those that keep a schedule are better met by their period. */
  get slackMs(): number {
    return this.periodMs > 0 ? 0 : this.holds.value;
  }

  /** The time between holds if they keep a schedule, or 0. */
  get periodMs(): number {
    return this.periods.value;
  }

  /** Takes an acknowledgement. `deliveredBytes` is the total so far. */
  add(
    { ownMs, ackedBytes, usualBytesPerMs }: Sample,
    windowBytes: number,
    deliveredBytes: number,
    arrivedMs: number,
  ): void {
    const { last } = this;
    const gapMs = Math.max(0, arrivedMs - last.arrivedMs);
    const bytes = deliveredBytes - last.deliveredBytes;
    // What was delivered meanwhile explains a gap, at the usual pace or at the latest, should the link have slowed.
    const explainedMs = Math.max(bytes / usualBytesPerMs, last.gapMs * Math.max(1, bytes / last.bytes));
    const heldMs = Math.min(ownMs, gapMs) - explainedMs - BRIDGED_BYTES / usualBytesPerMs;
    const isClump = ackedBytes > CLUMP_PART * windowBytes + BRIDGED_BYTES;
    this.holds.add(Math.min(heldMs, SPAN_MS), arrivedMs);
    this.periods.add(heldMs > 0 || isClump ? this.endPeriod(arrivedMs) : 0, arrivedMs);
    last.arrivedMs = arrivedMs;
    last.deliveredBytes = deliveredBytes;
    last.bytes = bytes;
    last.gapMs = gapMs;
  }

  /** Time passes in which gaps say nothing of the link. */
  skip(deliveredBytes: number, arrivedMs: number): void {
    this.holds.add(0, arrivedMs);
    this.periods.add(0, arrivedMs);
    this.last.arrivedMs = arrivedMs;
    this.last.deliveredBytes = deliveredBytes;
  }

  /** Returns the time since the hold before, if it is like the time before that, or else 0. */
  private endPeriod(nowMs: number): number {
    const { lastHold } = this;
    const periodMs = nowMs - lastHold.endMs;
    const isScheduled = periodMs < SPAN_MS && Math.abs(periodMs - lastHold.periodMs) < PERIOD_TOLERANCE * periodMs;
    lastHold.endMs = nowMs;
    lastHold.periodMs = periodMs;
    return isScheduled ? periodMs : 0;
  }
}
