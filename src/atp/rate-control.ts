/**
 * Decides how much may be in flight, and when.
 *
 * The window aims at a small standing queue of our own: two packets, plus a tenth of a send period or of the round trip.
 * That keeps the link full, costs an urgent message little, and makes flows converge on even shares. Steering by delay has
 * two known failures: mistaking a longer path for a queue, and starving beside TCP. Both are met by *sounding*: about once a
 * second, bulk data pauses while the queue drains, which leaves the link hardly idle, and a ping measures what remains.
 */
import { FULL_PACKET_BYTES } from "./limits.js";
import { LossGuard } from "./loss-guard.js";
import { Pacer } from "./pacer.js";
import { QueueGauge } from "./queue-gauge.js";
import type { RoundTrip } from "./round-trip.js";
import type { SentPacket } from "./sent-packets.js";

const INITIAL_WINDOW_BYTES = 16 * FULL_PACKET_BYTES;
const MIN_WINDOW_BYTES = 2 * FULL_PACKET_BYTES;
const MAX_WINDOW_BYTES = 32 * 1024 * 1024;
const INITIAL_BYTES_PER_MS = 128;
const QUEUED_BYTES = 2 * FULL_PACKET_BYTES;
const QUEUED_PERIODS = 0.1;
const QUEUED_ROUND_TRIPS = 0.1;
const PACING_GAIN = 1.25;
/** Below this part of the queue that we aim at, the link may have room to spare. */
const SPARE_BELOW = 0.6;
const FIRST_GROWTH = 1 / 8;

const SOUNDING_INTERVAL_MS = 1000;
const SOUNDING_INTERVAL_ROUNDS = 5;
const SOUNDING_INTERVAL_PACKETS = 24;
/** A queue that outlasts this many rounds of shrinking may not be ours, and is sounded early. */
const CROWDED_ROUNDS = 2;
const PAUSE_MARGIN = 1.1;
const MAX_PAUSE_MS = 1000;
/** A packet this small adds next to no delay of its own. */
const SMALL_PACKET_BYTES = 256;

/** Others' queue beyond this is the mark of a flow that fills buffers. We then queue up to `MAX_RIVALRY` times as much. */
const FOREIGN_TOLERANCE_MS = 50;
const MAX_RIVALRY = 0.8;
const RIVALRY_BACK_OFF = 0.8;
const RIVALRY_STEP = 0.1;

export class RateControl {
  windowBytes = INITIAL_WINDOW_BYTES;
  /** The estimate of what the link carries for us. */
  bytesPerMs = INITIAL_BYTES_PER_MS;
  minRoundTripMs: number;
  private readonly gauge = new QueueGauge();
  private readonly guard = new LossGuard();
  private readonly pacer = new Pacer();
  /** The part by which the window grows in a round trip. It doubles for as long as the link has room. */
  private growth = 1;
  private isStarting = true;
  /** What ended the start, until a floor has confirmed it. */
  private halt: { readonly windowBytes: number; readonly standingMs: number } | undefined;
  private rivalry = MAX_RIVALRY;
  private round = { startMs: 0, hadRoom: true, flightBytes: 0, hadLoss: false };
  private sampledFlightBytes = 0;
  private crowdedRounds = 0;
  /** The loss of what was sent before this says nothing of the link as it is now. */
  private trustedFromMs = Number.NEGATIVE_INFINITY;
  private pause: { readonly untilMs: number } | undefined;
  private floorPacket = -1;
  private floorArrivedMs = Number.NEGATIVE_INFINITY;
  private soundedMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly roundTrip: RoundTrip,
    public sendPeriodMs: number,
  ) {
    this.minRoundTripMs = roundTrip.smoothedMs;
  }

  /** When the next packet of ordinary data may leave: never, while the window is full. */
  nextSendMs(flightBytes: number): number {
    if (this.pause) return flightBytes > 0 ? this.pause.untilMs : Number.NEGATIVE_INFINITY;
    if (flightBytes + FULL_PACKET_BYTES / 2 > this.windowBytes) return Number.POSITIVE_INFINITY;
    return this.pacer.nextMs;
  }

  /** Whether a lone ping must go ahead of the next data, to find the floor. */
  wantsSounding(flightBytes: number, hasBacklog: boolean, nowMs: number): boolean {
    if (this.pause) return true;
    return flightBytes === 0 && hasBacklog && nowMs - this.soundedMs > this.roundTrip.smoothedMs;
  }

  onSent(packet: SentPacket, isSounding: boolean, lateMs: number): void {
    if (isSounding || (packet.flightBytes === packet.bytes && packet.bytes <= SMALL_PACKET_BYTES)) {
      this.floorPacket = packet.number;
      this.soundedMs = packet.sentMs;
      this.crowdedRounds = 0;
      this.pause = undefined;
    }
    const ceiling = Math.max(this.guard.ceilingBytesPerMs, MIN_WINDOW_BYTES / this.tripMs);
    const { windowBytesPerMs } = this;
    // A busy host wakes late. It may refill the queue at once, unless the bottleneck has shown that it has no room for one.
    const excusedMs = ceiling < windowBytesPerMs ? 0 : Math.min(lateMs, this.ownSlackMs);
    this.pacer.spend(packet.bytes, Math.min(windowBytesPerMs, ceiling), excusedMs, packet.sentMs);
    if (!this.pause && packet.bytes > SMALL_PACKET_BYTES && this.isSoundingDue(packet)) {
      const addedMs = Math.max(0, packet.flightBytes - this.sampledFlightBytes) / this.bytesPerMs;
      const drainMs = PAUSE_MARGIN * this.gauge.peakMs + Math.min(addedMs, this.tripMs) + 1;
      this.pause = { untilMs: packet.sentMs + Math.min(MAX_PAUSE_MS, drainMs) };
    }
  }

  /** `packet` is the newest of those acknowledged, and `arrivedMs` is by the peer's clock. */
  onAcked(packet: SentPacket, arrivedMs: number, ackedBytes: number, deliveredBytes: number, nowMs: number): void {
    // A ping is acknowledged at once, so whatever shares its acknowledgement arrived with it.
    const isFloor = this.floorArrivedMs === nowMs;
    const { latestMs, smoothedMs } = this.roundTrip;
    this.floorArrivedMs = Number.NEGATIVE_INFINITY;
    this.minRoundTripMs = isFloor ? latestMs : Math.min(this.minRoundTripMs, latestMs);
    const floorBeforeMs = this.gauge.floorMs;
    this.gauge.add(arrivedMs - packet.sentMs, isFloor, Math.min(smoothedMs, latestMs), nowMs);
    if (isFloor) this.judgeHalt(this.gauge.floorMs - floorBeforeMs);
    if (packet.bytes <= SMALL_PACKET_BYTES && ackedBytes <= SMALL_PACKET_BYTES) return;

    const { standingMs, ownMs } = this.gauge;
    const emptyTripMs = Math.max(latestMs - ownMs, 0.01);
    // By Little's law, from this packet's own delay and from the standing one. Grow by the first, shrink by the second.
    const leastBytesPerMs = packet.flightBytes / (emptyTripMs + ownMs);
    const mostBytesPerMs = packet.flightBytes / (emptyTripMs + standingMs);
    const slackMs = this.ownSlackMs + this.rivalry * this.rivalsMs;
    const aimedTripMs = emptyTripMs + slackMs;
    const aimMs = slackMs + QUEUED_BYTES / leastBytesPerMs;
    const hasRoom = standingMs < SPARE_BELOW * aimMs;
    if (!hasRoom) {
      if (this.isStarting) this.haltStart(standingMs);
      this.growth = 0;
      this.round.hadRoom = false;
    }
    this.round.flightBytes = Math.max(this.round.flightBytes, packet.flightBytes);
    this.sampledFlightBytes = packet.flightBytes;

    const leastBytes = (1 + this.growth) * leastBytesPerMs * aimedTripMs + QUEUED_BYTES;
    const mostBytes = mostBytesPerMs * aimedTripMs + QUEUED_BYTES;
    if (leastBytes > this.windowBytes) this.resize(Math.min(leastBytes, this.windowBytes + ackedBytes));
    else if (standingMs > aimMs && mostBytes < this.windowBytes) {
      this.resize(Math.max(mostBytes, this.windowBytes - ackedBytes));
    }

    const deliveredPerMs = (deliveredBytes - packet.deliveredBytes) / Math.max(nowMs - packet.sentMs, 0.1);
    if (deliveredPerMs > this.bytesPerMs || !hasRoom) {
      this.bytesPerMs += (deliveredPerMs - this.bytesPerMs) * Math.min(1, ackedBytes / packet.flightBytes);
    }
    if (packet.sentMs >= this.round.startMs) this.endRound(standingMs > 1.5 * aimMs, deliveredPerMs, nowMs);
  }

  onDelivered(packet: SentPacket, nowMs: number): void {
    if (packet.number === this.floorPacket) this.floorArrivedMs = nowMs;
    if (packet.sentMs >= this.trustedFromMs) this.guard.count(1, 0);
  }

  onLost(packet: SentPacket): void {
    if (packet.sentMs < this.trustedFromMs) return;
    // In a buffer that others fill, loss says nothing of our own rate.
    if (this.rivalsMs === 0) this.guard.count(0, 1);
    this.round.hadLoss = true;
  }

  onLate(packets: number): void {
    this.guard.count(packets, -packets);
  }

  /** The link was gone or the host asleep. The window stays, since the link is most likely what it was. */
  onInterruption(nowMs: number): void {
    this.trustedFromMs = nowMs;
  }

  onNewPath(nowMs: number): void {
    this.onInterruption(nowMs);
    this.gauge.forget();
    this.soundedMs = Number.NEGATIVE_INFINITY;
  }

  /** A stall inflates the smoothed round trip long after it is over. */
  private get tripMs(): number {
    return Math.max(Math.min(this.roundTrip.smoothedMs, this.roundTrip.latestMs), 0.01);
  }

  /** A little above a window for each round trip, so that pacing is not what limits. */
  private get windowBytesPerMs(): number {
    return ((PACING_GAIN + this.growth) * this.windowBytes) / this.tripMs;
  }

  /** How much of a queue others keep beyond reason. A floor can be out by a packet, which is long on a slow link. */
  private get rivalsMs(): number {
    return Math.max(0, this.gauge.foreignMs - Math.max(FOREIGN_TOLERANCE_MS, FULL_PACKET_BYTES / this.bytesPerMs));
  }

  /** The queue that we aim at, apart from its fixed two packets and any rivals. */
  private get ownSlackMs(): number {
    return Math.max(QUEUED_PERIODS * this.sendPeriodMs, QUEUED_ROUND_TRIPS * this.minRoundTripMs);
  }

  /** A queue that appears before the window has grown at all is more likely a longer path, so it is sounded at once. */
  private haltStart(standingMs: number): void {
    this.isStarting = false;
    this.halt = { windowBytes: this.windowBytes, standingMs };
    if (this.windowBytes <= INITIAL_WINDOW_BYTES) this.crowdedRounds = CROWDED_ROUNDS;
  }

  /** If the floor has risen by most of the queue that halted the start, that queue was not ours, and the start goes on. */
  private judgeHalt(floorRiseMs: number): void {
    if (this.halt && floorRiseMs > this.halt.standingMs / 2) {
      this.resize(Math.max(this.windowBytes, this.halt.windowBytes));
      this.growth = 1;
      this.isStarting = true;
    }
    this.halt = undefined;
  }

  private isSoundingDue({ number, sentMs: nowMs }: SentPacket): boolean {
    if (this.crowdedRounds >= CROWDED_ROUNDS) return true;
    const intervalMs = Math.max(SOUNDING_INTERVAL_MS, SOUNDING_INTERVAL_ROUNDS * this.roundTrip.smoothedMs);
    return nowMs - this.soundedMs > intervalMs && number - this.floorPacket > SOUNDING_INTERVAL_PACKETS;
  }

  private endRound(isCrowded: boolean, deliveredPerMs: number, nowMs: number): void {
    const { hadRoom, flightBytes, hadLoss } = this.round;
    this.round = { startMs: nowMs, hadRoom: true, flightBytes: 0, hadLoss: false };
    if (this.crowdedRounds < CROWDED_ROUNDS) this.crowdedRounds = isCrowded ? this.crowdedRounds + 1 : 0;
    if (hadRoom && flightBytes > this.windowBytes / 2)
      this.growth = Math.min(1, Math.max(FIRST_GROWTH, 2 * this.growth));
    // Beside TCP, back off on loss as TCP does, so that a crowded link is not taken from it.
    this.rivalry = hadLoss ? RIVALRY_BACK_OFF * this.rivalry : Math.min(MAX_RIVALRY, this.rivalry + RIVALRY_STEP);
    if (this.guard.endRound(deliveredPerMs, this.windowBytesPerMs)) {
      this.growth = 0;
      this.bytesPerMs = Math.min(this.bytesPerMs, this.guard.ceilingBytesPerMs);
      this.trustedFromMs = nowMs;
    }
  }

  private resize(bytes: number): void {
    this.windowBytes = Math.max(MIN_WINDOW_BYTES, Math.min(bytes, MAX_WINDOW_BYTES));
  }
}
