import { DrainRate } from "./drain-rate.js";
import { RecentHigh, RecentLow, RecentMean } from "./recent.js";

const INITIAL_PACKETS = 16;
const MIN_PACKETS = 2;
const MAX_BYTES = 32 * 1024 * 1024;
/** The window is what the best moment of this long, or of most of a round trip, called for. */
export const MEMORY_MS = 100;
const MEMORY_ROUNDS = 0.75;
/** The reserve is the geometric mean of a packet and of what the flow sends in this long. */
const RESERVE_MS = 20;
/** Below this part of the queue that we aim at, the link may have room to spare. */
const SPARE_BELOW = 0.6;
const FIRST_GROWTH = 1 / 8;
/** At the start, packets are paced at three windows a round trip. While they meet no queue, the link has room for three. */
const START_GROWTH = 2;
/** The usual fit is the mean over about this long, and caution lasts this long after its cause. */
const USUAL_MS = 1000;

/** What one acknowledgement tells. */
export interface Sample {
  /** In flight when the packet left. */
  flightBytes: number;
  ackedBytes: number;
  roundTripMs: number;
  /** How much of that was our queue, and how much of our queue stands. */
  ownMs: number;
  standingMs: number;
  /** How long ago a short message last went ahead of less urgent data. */
  sinceUrgentMs: number;
  /** How often the link wakes, if it sleeps by a schedule, or 0. */
  wakingMs: number;
  /** The rate over the last round trip or so. */
  usualBytesPerMs: number;
}

/**
 * How much may be in flight. By Little's law each sample gives a rate, and so a *fit*: the window that would have left a
 * queue of the slack plus a reserve. The reserve is a larger part of a smaller flow, which makes flows converge on even
 * shares. The window is the largest recent fit: jitter only ever adds delay, so only a queue that stays can shrink it.
 *
 * Where the rate swings, that leaves a long queue in all but the best moments. While urgent messages have to wait in it, the
 * window is *cautious*: halfway between the largest fit and the usual one. On a steady link the two are the same.
 */
export class Window {
  bytes: number;
  /** The part by which the window grows in a round trip. It doubles for as long as the link has room. */
  growth = START_GROWTH;
  hasRoom = true;
  private readonly fits = new RecentHigh();
  private readonly emptyTrips = new RecentLow();
  private readonly usualFit = new RecentMean();
  private readonly drain = new DrainRate();
  private fitBytes: number;
  /** What growth asks for. Unlike a fit, it is dropped as soon as a queue stands. */
  private grownBytes = 0;
  private roundHadRoom = true;
  private roundFlightBytes = 0;

  constructor(readonly packetBytes: number) {
    this.bytes = INITIAL_PACKETS * packetBytes;
    this.fitBytes = this.bytes;
  }

  get isYoung(): boolean {
    return this.bytes <= (1 + START_GROWTH) * INITIAL_PACKETS * this.packetBytes;
  }

  get minBytes(): number {
    return MIN_PACKETS * this.packetBytes;
  }

  /** `slackMs` is the queue to aim at, apart from the reserve. */
  add(
    { flightBytes, ackedBytes, roundTripMs, ownMs, standingMs, sinceUrgentMs, wakingMs, usualBytesPerMs }: Sample,
    slackMs: number,
    pathTripMs: number,
    nowMs: number,
  ): void {
    // A queue on the way back belongs to the empty trip only if it lasts.
    this.emptyTrips.add(Math.max(roundTripMs - ownMs, 0.01), MEMORY_MS, nowMs);
    const emptyTripMs = this.emptyTrips.value;
    const bytesPerMs = flightBytes / (emptyTripMs + ownMs);
    const reserveBytes = Math.max(this.minBytes, Math.sqrt(this.packetBytes * bytesPerMs * RESERVE_MS));
    const fitBytes = bytesPerMs * (emptyTripMs + slackMs) + reserveBytes;
    // What the sender left unused was not put to the test, and is kept, unless the queue is beyond any jitter.
    const keptBytes = standingMs > MEMORY_MS ? 0 : Math.max(0, this.fitBytes - Math.max(flightBytes, fitBytes));
    // After a stall, a packet's long wait says less of the link than how fast the backlog now drains.
    this.drain.add(ackedBytes, nowMs);
    const drainedBytes = ownMs > MEMORY_MS ? this.drain.bytesPerMs * (emptyTripMs + slackMs) + reserveBytes : 0;
    // A link that sleeps must find a whole period's worth when it wakes.
    const periodBytes = wakingMs > 0 ? usualBytesPerMs * (emptyTripMs + wakingMs) + reserveBytes : 0;
    const neededBytes = Math.max(fitBytes + keptBytes, periodBytes, Math.min(drainedBytes, this.fitBytes));
    this.fits.add(neededBytes, Math.max(MEMORY_MS, MEMORY_ROUNDS * pathTripMs), nowMs);
    this.fitBytes = this.fits.value;

    const spareMs = SPARE_BELOW * (slackMs + reserveBytes / bytesPerMs);
    this.hasRoom = standingMs < spareMs;
    if (!this.hasRoom) this.stopGrowing();
    const growth = ownMs < spareMs ? this.growth : Math.min(1, this.growth);
    if (growth > 0) this.grownBytes = Math.max(this.grownBytes, (1 + growth) * fitBytes);
    this.roundFlightBytes = Math.max(this.roundFlightBytes, flightBytes);

    // A window that is doubling has found a faster link, of which the past says nothing.
    if (growth >= 1 && neededBytes > this.usualFit.value) this.usualFit.clear();
    this.usualFit.add(neededBytes, USUAL_MS, nowMs);

    let wantedBytes = Math.min(Math.max(this.fitBytes, this.grownBytes), MAX_BYTES);
    if (sinceUrgentMs < USUAL_MS)
      wantedBytes = Math.min(wantedBytes, (wantedBytes + (1 + growth) * this.usualFit.value) / 2);
    const mostBytes = this.bytes + Math.max(1, growth) * ackedBytes;
    this.bytes = Math.max(this.bytes - ackedBytes, Math.min(wantedBytes, mostBytes), this.minBytes);
  }

  endRound(): void {
    if (this.roundHadRoom && this.roundFlightBytes > this.bytes / 2 && this.growth < 1) {
      this.growth = Math.min(1, Math.max(FIRST_GROWTH, 2 * this.growth));
    }
    this.roundHadRoom = true;
    this.roundFlightBytes = 0;
  }

  /** The queue that ended the start has turned out to be a longer path. */
  restart(): void {
    this.growth = START_GROWTH;
    this.fitBytes = Math.max(this.fitBytes, INITIAL_PACKETS * this.packetBytes);
    this.bytes = Math.max(this.bytes, this.fitBytes);
  }

  stopGrowing(): void {
    this.growth = 0;
    this.grownBytes = 0;
    this.roundHadRoom = false;
  }
}
