import type { Beat } from "./beat.js";
import { Counterflow } from "./counterflow.js";
import { HoldGauge } from "./hold-gauge.js";
import { FULL_PACKET_BYTES, SHORT_MESSAGE_BYTES, SMALL_PACKET_BYTES } from "./limits.js";
import { LossGuard } from "./loss-guard.js";
import { Pacer } from "./pacer.js";
import { QueueGauge } from "./queue-gauge.js";
import { RecentLow } from "./recent.js";
import { Rivalry } from "./rivalry.js";
import type { RoundTrip } from "./round-trip.js";
import type { SentPacket } from "./sent-packets.js";
import { Sounder, type Sounding } from "./sounder.js";
import { MEMORY_MS, type Sample, Window } from "./window.js";

const INITIAL_BYTES_PER_MS = 128;
const QUEUED_PERIODS = 0.1;
const PACING_GAIN = 1.25;
/** Under a ceiling, a short message that passes others goes at this part of it, so that the full queue makes room. */
const PASSING_PACE = 0.7;
/** A pause on the beat drains others' queue too, up to this many times our own in all. */
const DRAINED_QUEUES = 2;
/** Data waits this long after a ping, so that the pings of other flows get ahead of it. */
const CLEARANCE_MS = 2;
/** A pause may outlast its queue by this many packets, which on a slow, short link is far more than a round trip. */
const DRAIN_ERROR_PACKETS = 2;
/** The start goes on if a sounding still finds this part of the queue that halted it. */
const NOT_OURS_ABOVE = 0.75;

export interface Sending {
  readonly isSounding: boolean;
  /** It is of a short message that goes ahead of less urgent data. */
  readonly isPassing: boolean;
  /** Other data waits. */
  readonly hasMore: boolean;
  /** By how much the host has overslept. */
  readonly lateMs: number;
}

/**
 * Decides how much may be in flight, and when.
 *
 * The window aims at a small standing queue of our own, which keeps the link full and costs an urgent message little.
 * Steering by delay has known failures: mistaking a longer path for a queue, favouring a late comer, and starving beside
 * TCP. All three come of not knowing the delay of the empty link, which soundings measure.
 */
export class RateControl {
  /** The estimate of what the link carries for us. */
  bytesPerMs = INITIAL_BYTES_PER_MS;
  minRoundTripMs: number;
  readonly counterflow: Counterflow;
  private gauge = new QueueGauge();
  private holds = new HoldGauge();
  private rivalry = new Rivalry();
  private readonly window = new Window(FULL_PACKET_BYTES);
  private readonly guard = new LossGuard();
  private readonly pacer = new Pacer();
  private readonly sounder: Sounder;
  private readonly trips = new RecentLow();
  private readonly sample: Sample = {
    flightBytes: 0,
    ackedBytes: 0,
    roundTripMs: 0,
    ownMs: 0,
    standingMs: 0,
    sinceUrgentMs: 0,
    wakingMs: 0,
    usualBytesPerMs: 0,
  };
  /** The queue that ended the start. */
  private haltedByMs: number | undefined;
  private roundStartMs = 0;
  private roundHadLoss = false;
  private dataSentMs = Number.NEGATIVE_INFINITY;
  private urgentSentMs = Number.NEGATIVE_INFINITY;
  /** Sent since the sender last ran out of data. */
  private runBytes = 0;
  /** Of short messages that have passed others, with less than a round trip between them. */
  private readonly passing = { bytes: 0, lastMs: Number.NEGATIVE_INFINITY };
  /** The loss of what was sent before this says nothing of the link as it is now. */
  private trustedFromMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly roundTrip: RoundTrip,
    private readonly beat: Beat,
    public sendPeriodMs: number,
  ) {
    this.minRoundTripMs = roundTrip.smoothedMs;
    this.counterflow = new Counterflow(roundTrip);
    this.sounder = new Sounder(beat);
  }

  get windowBytes(): number {
    return this.window.bytes;
  }

  /** What has most likely arrived, while its acknowledgement waits behind the peer's stream. */
  excusedBytes(nowMs: number): number {
    return this.counterflow.excusedMs(nowMs) * this.bytesPerMs;
  }

  /** When the next packet of ordinary data may leave: never, while the window is full. */
  nextSendMs(flightBytes: number, nowMs: number): number {
    if (this.sounder.isPaused(nowMs) && !this.isIdle(flightBytes, nowMs)) return this.sounder.pingMs;
    const roomBytes = this.window.bytes + this.excusedBytes(nowMs) - flightBytes;
    return roomBytes < this.window.packetBytes / 2 ? Number.POSITIVE_INFINITY : this.pacer.nextMs;
  }

  /** Whether a lone ping must go ahead of a message with `unsentBytes`, to find the floor. */
  wantsSounding(flightBytes: number, unsentBytes: number, nowMs: number): boolean {
    return this.isIdle(flightBytes, nowMs) ? unsentBytes > this.window.minBytes : this.sounder.isPaused(nowMs);
  }

  /** When a packet that passes less urgent data may leave: at once, unless the bottleneck has no room for a burst. */
  get nextExpressMs(): number {
    return this.isCapped ? this.pacer.nextMs : Number.NEGATIVE_INFINITY;
  }

  onSent(packet: SentPacket, { isSounding, isPassing, hasMore, lateMs }: Sending): void {
    const { bytes, sentMs } = packet;
    const isIdle = this.isIdle(packet.flightBytes - bytes, sentMs);
    if (isSounding || isIdle) this.sounder.onPing(packet.number, isIdle, sentMs);
    if (bytes > SMALL_PACKET_BYTES) this.dataSentMs = sentMs;
    this.runBytes = hasMore ? this.runBytes + bytes : 0;
    // A short message is not held up for the beat.
    if (!hasMore || this.counterflow.isYielding) this.sounder.cancel();
    else if (this.runBytes > SHORT_MESSAGE_BYTES) this.planBeat(sentMs);
    const isGentle = isPassing && this.notePassing(bytes, sentMs);
    // A busy host wakes late. It may refill the queue at once, unless the bottleneck has shown that it has no room for one.
    if (this.isCapped) this.pacer.spend(bytes, (isGentle ? PASSING_PACE : 1) * this.ceilingBytesPerMs, 0, sentMs);
    else this.pacer.spend(bytes, this.windowBytesPerMs, Math.min(lateMs, this.ownSlackMs), sentMs);
    if (isSounding && !isIdle) this.pacer.nextMs = Math.max(this.pacer.nextMs, sentMs + CLEARANCE_MS);
  }

  /**
   * `packet` is the newest of those acknowledged. `arrivedMs` is by the peer's clock, and is what ages the recent values:
   * acknowledgements can come in a bunch, but arrivals are spaced by the link.
   */
  onAcked(packet: SentPacket, arrivedMs: number, ackedBytes: number, deliveredBytes: number, nowMs: number): void {
    const { counterflow, gauge, sample, window } = this;
    const { latestMs } = this.roundTrip;
    this.minRoundTripMs = Math.min(this.minRoundTripMs, latestMs);
    this.beat.add(arrivedMs - packet.sentMs, latestMs, nowMs);
    gauge.add(arrivedMs - packet.sentMs, this.tripMs, arrivedMs);
    const sounding = this.sounder.take(packet, arrivedMs);
    if (sounding) this.onSounded(sounding, nowMs);
    counterflow.setLoad(this.runBytes > SHORT_MESSAGE_BYTES, nowMs);
    counterflow.onAcked(packet, arrivedMs, sounding === "idle", nowMs);
    if (ackedBytes <= SMALL_PACKET_BYTES) return;

    sample.roundTripMs = latestMs - counterflow.excusedMs(nowMs);
    this.trips.add(sample.roundTripMs, MEMORY_MS, arrivedMs);
    this.rivalry.follow(gauge.foreignMs);
    sample.flightBytes = Math.max(packet.bytes, packet.flightBytes - packet.excusedBytes);
    sample.ackedBytes = ackedBytes;
    sample.ownMs = gauge.ownMs;
    sample.standingMs = gauge.standingMs;
    sample.sinceUrgentMs = nowMs - this.urgentSentMs;
    sample.usualBytesPerMs = this.bytesPerMs;
    // On a shared medium, the gaps are the peer's stream.
    if (counterflow.stream.isArriving(nowMs)) this.holds.skip(deliveredBytes, arrivedMs);
    else this.holds.add(sample, window.bytes, deliveredBytes, arrivedMs);
    sample.wakingMs = this.holds.periodMs;
    window.add(
      sample,
      Math.max(this.ownSlackMs + this.rivalry.slackMs, this.holds.slackMs),
      this.minRoundTripMs,
      arrivedMs,
    );
    if (this.haltedByMs === undefined && !window.hasRoom && this.runBytes > 0) this.haltStart(nowMs);

    const deliveredPerMs = (deliveredBytes - packet.deliveredBytes) / Math.max(nowMs - packet.sentMs, 0.1);
    if (deliveredPerMs > this.bytesPerMs || !(window.hasRoom || counterflow.isYielding)) {
      this.bytesPerMs += (deliveredPerMs - this.bytesPerMs) * Math.min(1, ackedBytes / packet.flightBytes);
    }
    if (packet.sentMs >= this.roundStartMs) this.endRound(deliveredPerMs, nowMs);
  }

  /** A short message has gone ahead of less urgent data, and meets that data's queue at the bottleneck. */
  onUrgent(nowMs: number): void {
    this.urgentSentMs = nowMs;
  }

  /** Nothing is in flight. A pause that still has long to go was sized by a stall, which is no queue. */
  onDrained(nowMs: number): void {
    const longMs = this.minRoundTripMs + DRAIN_ERROR_PACKETS * this.packetMs;
    if (this.sounder.isPaused(nowMs) && this.sounder.pingMs > nowMs + longMs) this.sounder.skip();
  }

  onDelivered(packet: SentPacket): void {
    if (packet.sentMs >= this.trustedFromMs) this.guard.count(1, 0);
  }

  onLost(packet: SentPacket): void {
    if (packet.sentMs < this.trustedFromMs) return;
    // In a buffer that others fill, loss says nothing of our own rate.
    if (!this.rivalry.isConfirmed) this.guard.count(0, 1);
    this.roundHadLoss = true;
  }

  onLate(packets: number): void {
    this.guard.count(packets, -packets);
  }

  /** The link was gone or the host asleep. The window stays, since the link is most likely what it was. */
  onInterruption(nowMs: number): void {
    this.trustedFromMs = nowMs;
  }

  /** What was learned of the old path would pass for a queue. */
  onNewPath(nowMs: number): void {
    this.onInterruption(nowMs);
    this.gauge = new QueueGauge();
    this.holds = new HoldGauge();
    this.rivalry = new Rivalry();
    this.counterflow.onNewPath();
    this.runBytes = 0;
  }

  /** The recent best, since a stall inflates the smoothed round trip long after it is over. */
  private get tripMs(): number {
    const { value } = this.trips;
    return Math.max(Number.isFinite(value) ? value : this.roundTrip.smoothedMs, 0.01);
  }

  private get packetMs(): number {
    return this.window.packetBytes / this.bytesPerMs;
  }

  private get ceilingBytesPerMs(): number {
    return Math.max(this.guard.ceilingBytesPerMs, this.window.minBytes / this.tripMs);
  }

  /** Loss limits the rate, and not the window. The bottleneck's queue is then short, and full. */
  private get isCapped(): boolean {
    return this.ceilingBytesPerMs < this.windowBytesPerMs;
  }

  /** A little above a window for each round trip, so that pacing is not what limits. */
  private get windowBytesPerMs(): number {
    return ((PACING_GAIN + this.window.growth) * this.window.bytes) / this.tripMs;
  }

  /** The queue that we aim at, apart from the window's reserve and any rivals. */
  private get ownSlackMs(): number {
    return QUEUED_PERIODS * this.sendPeriodMs;
  }

  /** Returns whether it is no stream of them yet, which must not leave the link idle. */
  private notePassing(bytes: number, nowMs: number): boolean {
    const { passing } = this;
    passing.bytes = bytes + (nowMs - passing.lastMs < this.tripMs ? passing.bytes : 0);
    passing.lastMs = nowMs;
    return passing.bytes <= SHORT_MESSAGE_BYTES;
  }

  /** Whether a packet meets no queue of ours, nor, should the medium be shared, one of the peer's. */
  private isIdle(flightBytes: number, nowMs: number): boolean {
    return flightBytes <= SMALL_PACKET_BYTES && this.runBytes === 0 && !this.counterflow.stream.isArriving(nowMs);
  }

  /** A queue that has outlasted one beat may have been underrated. A pause of a whole round trip leaves no doubt. */
  private planBeat(nowMs: number): void {
    const { isSuspected, isConfirmed } = this.rivalry;
    const queueMs = Math.min(this.gauge.totalMs, DRAINED_QUEUES * this.gauge.ownMs);
    this.sounder.planBeat(
      isSuspected ? Math.max(queueMs, this.roundTrip.latestMs) : queueMs,
      isSuspected || isConfirmed,
      nowMs,
    );
  }

  /** A queue that appears before the window has grown is more likely a longer path, so it is sounded at once. */
  private haltStart(nowMs: number): void {
    this.haltedByMs = this.gauge.standingMs;
    if (this.window.isYoung && !this.counterflow.stream.isArriving(nowMs))
      this.sounder.planSolo(this.gauge.ownMs + this.packetMs, this.dataSentMs, nowMs);
  }

  private onSounded(sounding: Sounding, nowMs: number): void {
    const { gauge, counterflow } = this;
    const isStreamArriving = counterflow.stream.isArriving(nowMs);
    if (sounding === "beat") {
      // A ping that misses the stream's pause would make its queue part of the floor.
      gauge.takeSoundedFloor(isStreamArriving && counterflow.isMediumShared);
      this.rivalry.onBeat(gauge.foreignMs, this.packetMs);
      if (!isStreamArriving) this.minRoundTripMs = this.roundTrip.latestMs;
    } else if (sounding === "idle" || !isStreamArriving) {
      if (sounding === "solo" && this.window.isYoung && gauge.ownMs > NOT_OURS_ABOVE * (this.haltedByMs ?? 0)) {
        this.window.restart();
      }
      gauge.takeIdleFloor();
      this.trips.clear();
      this.minRoundTripMs = this.roundTrip.latestMs;
    }
  }

  private endRound(deliveredPerMs: number, nowMs: number): void {
    this.window.endRound();
    this.rivalry.endRound(this.roundHadLoss);
    this.roundStartMs = nowMs;
    this.roundHadLoss = false;
    if (this.guard.endRound(deliveredPerMs, this.windowBytesPerMs)) {
      this.window.stopGrowing();
      this.bytesPerMs = Math.min(this.bytesPerMs, this.guard.ceilingBytesPerMs);
      this.trustedFromMs = nowMs;
    }
  }
}
