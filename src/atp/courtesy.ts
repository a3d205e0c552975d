import { PRIORITIES, SHORT_MESSAGE_BYTES } from "./limits.js";
import type { RoundTrip } from "./round-trip.js";

const GAP_ROUNDS = 1.5;
const MIN_GAP_MS = 50;
/** A ping that waits longer than this, and than twice the usual, was held up. */
const HELD_MS = 2;
const NOISE_MARGIN = 2;
/** A ping that is held adds one to the evidence of a shared medium. Tests follow one another until it is at a bound. */
const FIRST_EVIDENCE = 1;
const ENOUGH_EVIDENCE = 3;
const MIN_EVIDENCE = -3;
const MAX_EVIDENCE = 7;
/** One ping that passes freely outweighs this many that wait, since jitter only ever adds delay. */
const CLEAR_WEIGHT = 2;
const RETEST_MS = 1000;

/**
 * Lets less urgent data yield to what is arriving, where the two directions share one medium. That shows when a stream
 * comes in: a ping waits behind the stream's queue, although none of ours is queued.
 */
export class Courtesy {
  /** When the medium is next worth a test. */
  testDueMs = Number.NEGATIVE_INFINITY;
  /** When the stream counts as over, unless more of it comes. */
  streamEndMs = Number.NEGATIVE_INFINITY;
  private priority = PRIORITIES;
  private noiseMs = 0;
  private evidence = FIRST_EVIDENCE;
  private readonly runBytes = new Float64Array(PRIORITIES);
  private readonly runEndMs = new Float64Array(PRIORITIES);

  constructor(private readonly roundTrip: RoundTrip) {}

  get isMediumShared(): boolean {
    return this.evidence >= ENOUGH_EVIDENCE;
  }

  /** A lone short message is no stream. */
  isStreamArriving(nowMs: number): boolean {
    return nowMs < this.streamEndMs;
  }

  /** The most urgent priority that is streaming in, or `PRIORITIES`. */
  streamPriority(nowMs: number): number {
    return this.isStreamArriving(nowMs) ? this.priority : PRIORITIES;
  }

  onData(priority: number, bytes: number, nowMs: number): void {
    const runBytes = bytes + (nowMs < (this.runEndMs[priority] ?? 0) ? (this.runBytes[priority] ?? 0) : 0);
    const endMs = nowMs + Math.max(MIN_GAP_MS, GAP_ROUNDS * this.roundTrip.smoothedMs);
    this.runBytes[priority] = runBytes;
    this.runEndMs[priority] = endMs;
    if (runBytes <= SHORT_MESSAGE_BYTES || priority > this.streamPriority(nowMs)) return;
    this.priority = priority;
    this.streamEndMs = endMs;
  }

  /** On the beat the stream pauses too, so this wait is the link's own. One outlier counts for little. */
  onBeat(waitedMs: number): void {
    this.noiseMs += (Math.min(waitedMs, 2 * (this.noiseMs + HELD_MS)) - this.noiseMs) / 4;
  }

  onTested(waitedMs: number, nowMs: number): void {
    const change = waitedMs > HELD_MS + NOISE_MARGIN * this.noiseMs ? 1 : -CLEAR_WEIGHT;
    this.evidence = Math.max(MIN_EVIDENCE, Math.min(MAX_EVIDENCE, this.evidence + change));
    const isSettled = this.evidence === MIN_EVIDENCE || this.evidence === MAX_EVIDENCE;
    this.testDueMs = isSettled ? nowMs + RETEST_MS : nowMs;
  }
}
