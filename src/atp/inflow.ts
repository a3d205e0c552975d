import type { DataFrame } from "./frames.js";
import { PRIORITIES, SHORT_MESSAGE_BYTES } from "./limits.js";
import type { RoundTrip } from "./round-trip.js";

const GAP_ROUNDS = 1.5;
/** Replies to calls that are made one after another come a round trip apart, less some jitter. */
const REPLY_GAP_ROUNDS = 0.75;
const MIN_GAP_MS = 50;
/** A burst that lasts less than this part of the silence after it leaves the link to others. */
const SPARSE_BELOW = 0.2;

/** What has arrived at one priority. A *run* is made of *bursts*, between which the link is idle for about a round trip. */
interface Run {
  bytes: number;
  /** A part of a longer message counts as the whole. */
  burstBytes: number;
  burstStartMs: number;
  lastMs: number;
  endMs: number;
}

/**
 * Notices when the peer sends a stream, and how urgent that is. A lone short message is no stream, and neither are short
 * replies to one call after another, if they leave the link idle for most of the time.
 */
export class Inflow {
  /** When the stream counts as over, unless more of it comes. */
  endMs = Number.NEGATIVE_INFINITY;
  private latestPriority = PRIORITIES;
  private readonly runs: Run[] = [];

  constructor(private readonly roundTrip: RoundTrip) {}

  isArriving(nowMs: number): boolean {
    return nowMs < this.endMs;
  }

  /** The most urgent priority that is streaming in, or `PRIORITIES`. */
  priority(nowMs: number): number {
    return this.isArriving(nowMs) ? this.latestPriority : PRIORITIES;
  }

  onData({ priority, size, data }: DataFrame, nowMs: number): void {
    this.runs[priority] ??= { bytes: 0, burstBytes: 0, burstStartMs: nowMs, lastMs: nowMs, endMs: nowMs };
    const run = this.runs[priority];
    const silentMs = nowMs - run.lastMs;
    if (nowMs >= run.endMs || silentMs > this.gapMs(REPLY_GAP_ROUNDS)) {
      const isSparse = run.burstBytes <= SHORT_MESSAGE_BYTES && run.lastMs - run.burstStartMs < SPARSE_BELOW * silentMs;
      if (isSparse || nowMs >= run.endMs) run.bytes = 0;
      run.burstBytes = 0;
      run.burstStartMs = nowMs;
    }
    run.bytes += data.length;
    run.burstBytes = Math.max(run.burstBytes + data.length, size);
    run.lastMs = nowMs;
    run.endMs = nowMs + this.gapMs(GAP_ROUNDS);
    if (run.bytes <= SHORT_MESSAGE_BYTES || priority > this.priority(nowMs)) return;
    this.latestPriority = priority;
    this.endMs = run.endMs;
  }

  private gapMs(rounds: number): number {
    return Math.max(MIN_GAP_MS, rounds * this.roundTrip.smoothedMs);
  }
}
