import { PRIORITIES, SHORT_MESSAGE_BYTES } from "./limits.js";
import type { RoundTrip } from "./round-trip.js";

const GAP_ROUNDS = 1.5;
const MIN_GAP_MS = 50;

/** Notices when the peer sends a stream, and how urgent that is. A lone short message is no stream. */
export class Inflow {
  /** When the stream counts as over, unless more of it comes. */
  endMs = Number.NEGATIVE_INFINITY;
  private latestPriority = PRIORITIES;
  private readonly runBytes = new Float64Array(PRIORITIES);
  private readonly runEndMs = new Float64Array(PRIORITIES);

  constructor(private readonly roundTrip: RoundTrip) {}

  isArriving(nowMs: number): boolean {
    return nowMs < this.endMs;
  }

  /** The most urgent priority that is streaming in, or `PRIORITIES`. */
  priority(nowMs: number): number {
    return this.isArriving(nowMs) ? this.latestPriority : PRIORITIES;
  }

  onData(priority: number, bytes: number, nowMs: number): void {
    const runBytes = bytes + (nowMs < (this.runEndMs[priority] ?? 0) ? (this.runBytes[priority] ?? 0) : 0);
    const endMs = nowMs + Math.max(MIN_GAP_MS, GAP_ROUNDS * this.roundTrip.smoothedMs);
    this.runBytes[priority] = runBytes;
    this.runEndMs[priority] = endMs;
    if (runBytes <= SHORT_MESSAGE_BYTES || priority > this.priority(nowMs)) return;
    this.latestPriority = priority;
    this.endMs = endMs;
  }
}
