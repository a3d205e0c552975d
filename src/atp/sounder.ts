import type { Beat } from "./beat.js";
import type { SentPacket } from "./sent-packets.js";

/** Beats are this many pauses apart, or the second figure when an answer is pressing. */
const SPACING_PAUSES = 7;
const PRESSING_PAUSES = 2.5;
const PAUSE_MARGIN = 1.1;
const MAX_PAUSE_MS = 1000;
/** The estimate of the beat can shift a little, which must not make two of one. */
const MIN_GAP_MS = 250;
/** A ping that keeps less than this part of its distance from the packet before was queued behind it. */
const CAUGHT_UP_BELOW = 0.25;

/** `idle`: nothing was in flight anyway. `beat`: every flow has paused. `solo`: this one alone has. */
export type Sounding = "idle" | "beat" | "solo";

function drainMs(queueMs: number): number {
  return Math.min(MAX_PAUSE_MS, PAUSE_MARGIN * queueMs);
}

/** Times soundings: data pauses while our queue drains, which leaves the link hardly idle, and a ping measures the rest. */
export class Sounder {
  /** When the next ping is to leave, and when data stops for it. */
  pingMs = Number.POSITIVE_INFINITY;
  private pauseMs = Number.POSITIVE_INFINITY;
  private planned: Sounding = "beat";
  private flying: Sounding | undefined;
  private flyingNumber = 0;
  private lastBeatMs = Number.NEGATIVE_INFINITY;
  private sampleSentMs = 0;
  private sampleArrivedMs = Number.NEGATIVE_INFINITY;

  constructor(private readonly beat: Beat) {}

  isPaused(nowMs: number): boolean {
    return nowMs >= this.pauseMs;
  }

  /** Follows the queue up to the moment that the pause begins. */
  planBeat(queueMs: number, isPressing: boolean, nowMs: number): void {
    if (this.isPaused(nowMs)) return;
    const spacingMs = (isPressing ? PRESSING_PAUSES : SPACING_PAUSES) * drainMs(queueMs);
    this.pingMs = this.beat.next(Math.max(nowMs, this.lastBeatMs + MIN_GAP_MS), spacingMs);
    this.pauseMs = this.pingMs - drainMs(queueMs);
  }

  /** Gives way to a sounding that is under way or near. */
  planSolo(queueMs: number, lastSentMs: number, nowMs: number): void {
    const pingMs = Math.max(nowMs, lastSentMs + drainMs(queueMs));
    if (this.flying || pingMs >= this.pauseMs) return;
    this.planned = "solo";
    this.pauseMs = nowMs;
    this.pingMs = pingMs;
  }

  /** Drops what is planned. */
  cancel(): void {
    this.planned = "beat";
    this.pingMs = Number.POSITIVE_INFINITY;
    this.pauseMs = Number.POSITIVE_INFINITY;
  }

  /** Leaves out the beat that is planned. */
  skip(): void {
    if (this.planned === "beat") this.lastBeatMs = this.pingMs;
    this.cancel();
  }

  onPing(number: number, isIdle: boolean, nowMs: number): void {
    const sounding = isIdle ? "idle" : this.planned;
    if (!this.flying || (sounding === "beat" && this.flying === "solo")) {
      this.flying = sounding;
      this.flyingNumber = number;
    }
    if (sounding === "beat") this.lastBeatMs = nowMs;
    this.cancel();
  }

  /** The sounding that this sample answers, unless the pause fell short. If the ping was lost, the next packet stands in. */
  take({ number, sentMs }: SentPacket, arrivedMs: number): Sounding | undefined {
    const { flying } = this;
    const hasCaughtUp = arrivedMs - this.sampleArrivedMs < CAUGHT_UP_BELOW * (sentMs - this.sampleSentMs);
    this.sampleSentMs = sentMs;
    this.sampleArrivedMs = arrivedMs;
    if (number < this.flyingNumber) return undefined;
    this.flying = undefined;
    return hasCaughtUp ? undefined : flying;
  }
}
