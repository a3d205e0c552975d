import type { DataFrame } from "./frames.js";
import { Inflow } from "./inflow.js";
import { PRIORITIES, SMALL_PACKET_BYTES } from "./limits.js";
import { Medium } from "./medium.js";
import { OneWay } from "./one-way.js";
import type { RoundTrip } from "./round-trip.js";
import type { SentPacket } from "./sent-packets.js";

/** The rate by which a wait becomes bytes is an estimate, and to excuse too much would feed on itself. */
const EXCUSED_PART = 0.75;
/** A longer wait is a stall, or a rival's queue, which changes slowly enough for the window to follow. */
const MAX_EXCUSED_MS = 100;
/** While data yields, pings go on testing the medium. They are this far apart, both in time and in bytes of the stream. */
const PING_GAP_MS = 10;
const PING_GAP_BYTES = 2048;
const SURE_PING_GAPS = 8;

/**
 * What a stream from the peer means for our sending.
 *
 * Acknowledgements wait in its queue. If that wait counted against the window, each side's queue would starve the other side,
 * and the two would take turns. So it is *excused*. And where both directions share one medium, less urgent data yields.
 */
export class Counterflow {
  readonly stream: Inflow;
  /** Less urgent data waits for the stream. */
  isYielding = false;
  private sincePingBytes = 0;
  private pingedMs = Number.NEGATIVE_INFINITY;
  private medium = new Medium();
  private there = new OneWay();
  private back = new OneWay();

  constructor(private readonly roundTrip: RoundTrip) {
    this.stream = new Inflow(roundTrip);
  }

  get isMediumShared(): boolean {
    return this.medium.isShared;
  }

  /** The priority to which less urgent data must yield, or `PRIORITIES`. `lastPriority` is the least urgent that waits. */
  giveWay(lastPriority: number, nowMs: number): number {
    const priority = this.medium.isShared ? this.stream.priority(nowMs) : PRIORITIES;
    this.isYielding = lastPriority > priority;
    return priority;
  }

  /** Returns whether to send a ping. */
  onData(frame: DataFrame, nowMs: number): boolean {
    this.stream.onData(frame, nowMs);
    this.sincePingBytes += frame.data.length;
    if (!this.isYielding) return false;
    const gaps = Math.min(this.sincePingBytes / PING_GAP_BYTES, (nowMs - this.pingedMs) / PING_GAP_MS);
    if (gaps < (this.medium.isSurelyShared ? SURE_PING_GAPS : 1)) return false;
    this.sincePingBytes = 0;
    this.pingedMs = nowMs;
    return true;
  }

  excusedMs(nowMs: number): number {
    return this.stream.isArriving(nowMs) ? EXCUSED_PART * Math.min(MAX_EXCUSED_MS, this.back.waitMs) : 0;
  }

  /** `isStreaming`: we have a stream to send. */
  setLoad(isStreaming: boolean, nowMs: number): void {
    const isOurs = isStreaming && !this.isYielding;
    if (this.stream.isArriving(nowMs)) this.medium.setLoad(isOurs ? "both" : "theirs", nowMs);
    else this.medium.setLoad(isOurs ? "ours" : "nobody", nowMs);
  }

  /** `wasIdle`: the packet left with nothing in flight. */
  onAcked(packet: SentPacket, arrivedMs: number, wasIdle: boolean, nowMs: number): void {
    const { sentMs } = packet;
    const roundTripMs = this.roundTrip.latestMs;
    this.there.add(arrivedMs - sentMs, wasIdle, nowMs);
    this.back.add(roundTripMs - (arrivedMs - sentMs), wasIdle, nowMs);
    this.medium.add(
      {
        sentMs,
        isSmall: packet.bytes <= SMALL_PACKET_BYTES,
        thereMs: this.there.waitMs,
        backMs: this.back.waitMs,
        roundTripMs,
      },
      nowMs,
    );
  }

  onNewPath(): void {
    this.medium = new Medium();
    this.there = new OneWay();
    this.back = new OneWay();
  }
}
