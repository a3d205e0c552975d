import { ArrivalRate } from "./arrival-rate.js";
import type { Beat } from "./beat.js";
import { type AckFrame, type DataFrame, writeAck, writeControl, writeSignal } from "./frames.js";
import { FULL_PACKET_BYTES, SMALL_PACKET_BYTES } from "./limits.js";
import { Liveness } from "./liveness.js";
import type { Outbox } from "./outbox.js";
import type { OutgoingMessage, Piece } from "./outgoing-message.js";
import { MAX_PLAIN_BYTES } from "./packet.js";
import { RateControl } from "./rate-control.js";
import type { ReceivedPackets } from "./received-packets.js";
import { RoundTrip } from "./round-trip.js";
import { rankOf } from "./scheduler.js";
import { NO_RANK, type SentPacket, SentPackets } from "./sent-packets.js";
import { linkBytesFor, TrainLength } from "./train.js";
import { ProtocolError, Writer } from "./wire.js";

/** Less room than this is not worth a data frame's header. */
const MIN_DATA_ROOM_BYTES = 64;
const MAX_CONTROLS_PER_PACKET = 32;
/** Then the event loop gets a turn. */
const MAX_BURST_PACKETS = 48;
const MAX_BURST_BYTES = 512 * 1024;
const ACKS_PER_WINDOW = 8;
const MAX_PACKETS_PER_ACK = 32;
const MIN_EXPRESS_BYTES = 2 * FULL_PACKET_BYTES;
const MAX_EXPRESS_BYTES = 16 * FULL_PACKET_BYTES;
/** With this much in unanswered probes, all that is in flight is written off, so a long outage costs no memory. */
const MAX_UNANSWERED_BYTES = 8192;
const NONE: readonly never[] = [];

/** Seals the first `length` bytes of the draft as packet `number`, and sends it. */
export type Emit = (number: number, length: number, ackNow: boolean) => void;

/** The sending half of a connection: fills packets as rate control allows, and follows each to its fate. */
export class Transmitter {
  readonly roundTrip: RoundTrip;
  readonly rate: RateControl;
  readonly liveness: Liveness;
  readonly deliveries = new ArrivalRate();
  lostPackets = 0;
  private wantsPing = false;
  private readonly sent: SentPackets;
  private readonly writer: Writer;
  private readonly train = new TrainLength();
  private nextNumber = 0;
  private sinceAckNowBytes = 0;
  private dataDueMs = Number.POSITIVE_INFINITY;
  private mayOverdraw = false;
  private awakeSinceMs = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly outbox: Outbox,
    private readonly received: ReceivedPackets,
    draft: Buffer,
    private readonly emit: Emit,
    beat: Beat,
    roundTripMs: number,
    nowMs: number,
  ) {
    this.roundTrip = new RoundTrip(roundTripMs);
    this.rate = new RateControl(this.roundTrip, beat, outbox.scheduler.policy.sendPeriodMs);
    this.liveness = new Liveness(this.roundTrip, nowMs);
    this.sent = new SentPackets(this.roundTrip);
    this.writer = new Writer(draft);
  }

  private get isOwedAck(): boolean {
    return this.sent.flightBytes > 0;
  }

  get packetsSent(): number {
    return this.nextNumber;
  }

  /** Sends what is due, and returns when to come back. `isExpecting`: the peer has yet to send something. */
  poll(isExpecting: boolean, nowMs: number): number {
    if (this.sent.lossDueMs <= nowMs) this.detectLosses(nowMs);
    if (this.probeDueMs(isExpecting) <= nowMs) this.onSilence(nowMs);
    const yieldingDueMs = this.giveWay(nowMs);
    const burstEndBytes = this.sent.flightBytes + MAX_BURST_BYTES;
    for (let burst = 0; this.sendOne(nowMs); burst++)
      if (burst >= MAX_BURST_PACKETS || this.sent.flightBytes >= burstEndBytes) return nowMs;
    this.dataDueMs = this.outbox.scheduler.next() ? this.nextDataMs(nowMs) : Number.POSITIVE_INFINITY;
    const dueMs = Math.min(this.dataDueMs, this.received.ackDueMs, this.sent.lossDueMs, this.probeDueMs(isExpecting));
    return Math.min(dueMs, yieldingDueMs, this.expressDueMs(nowMs));
  }

  probe(): void {
    this.wantsPing = true;
    this.liveness.timeouts = 0;
  }

  onHeard(hadData: boolean, nowMs: number): void {
    // The link is back. An acknowledgement is the quickest way to learn what it swallowed.
    if (this.liveness.timeouts >= 2) this.probe();
    this.liveness.onHeard(this.isOwedAck, hadData, nowMs);
  }

  onData(frame: DataFrame, nowMs: number): void {
    if (this.rate.counterflow.onData(frame, nowMs)) this.wantsPing = true;
    this.outbox.scheduler.onReceived(frame.data.length);
  }

  sendClose(nowMs: number): void {
    this.begin(nowMs);
    writeSignal(this.writer, "close");
    this.emit(this.nextNumber++, this.writer.position, false);
  }

  onAck(ack: AckFrame, nowMs: number): void {
    if ((ack.ranges[0] ?? 0) >= this.nextNumber) throw new ProtocolError("an unsent packet was acknowledged");
    const deliveredBefore = this.sent.deliveredBytes;
    const late = this.sent.takeLate(ack, nowMs);
    const acked = this.sent.takeAcked(ack);
    const newest = acked.at(-1);
    if (newest) this.liveness.timeouts = 0;
    for (const packet of acked) this.rate.onDelivered(packet);
    const ackedBytes = this.sent.deliveredBytes - deliveredBefore;
    this.train.onDelivered(ackedBytes);
    this.deliveries.add(ackedBytes, nowMs);
    this.rate.onLate(late.length);
    this.lostPackets -= late.length;
    if (newest?.number === ack.timed && newest.sentMs >= this.awakeSinceMs) {
      const { deliveredBytes } = this.sent;
      this.roundTrip.add(Math.max(nowMs - newest.sentMs - ack.heldMs, 0.01));
      this.rate.onAcked(newest, ack.arrivedMs, ackedBytes, deliveredBytes, nowMs);
    }
    this.detectLosses(nowMs);
    if (!this.isOwedAck) this.rate.onDrained(nowMs);
    for (const packet of late) this.settle(packet);
    for (const packet of acked) this.settle(packet);
  }

  /** What went to the old address is gone, so it is sent again without waiting to be missed. */
  onPeerMoved(isNewHost: boolean, nowMs: number): void {
    if (isNewHost) {
      this.roundTrip.forget();
      this.train.onNewPath();
      this.rate.onNewPath(nowMs);
    }
    this.writeOff(nowMs);
    this.received.repeatAck(nowMs);
  }

  onWake(nowMs: number): void {
    this.awakeSinceMs = nowMs;
    this.liveness.onWake(nowMs);
    this.rate.onInterruption(nowMs);
  }

  /** Holds back what is less urgent than an arriving stream, if they share the medium. Returns when to look again. */
  private giveWay(nowMs: number): number {
    const { scheduler } = this.outbox;
    const { counterflow } = this.rate;
    scheduler.yieldsTo = counterflow.giveWay(scheduler.lastPriority, nowMs);
    return counterflow.isYielding ? counterflow.stream.endMs : Number.POSITIVE_INFINITY;
  }

  /** No bulk data goes into a silence: it would be lost as well, or lengthen the queue that is holding up the answer. */
  private nextDataMs(nowMs: number): number {
    return this.liveness.timeouts < 2 ? this.rate.nextSendMs(this.sent.flightBytes, nowMs) : Number.POSITIVE_INFINITY;
  }

  private probeDueMs(isExpecting: boolean): number {
    if (this.isOwedAck) return this.liveness.retryDueMs(this.sent.lastSentMs, isExpecting);
    return isExpecting ? this.liveness.enquiryDueMs() : Number.POSITIVE_INFINITY;
  }

  /** The first probe repeats the most urgent packet, which mends a lost tail in one trip. Later ones are bare pings. */
  private onSilence(nowMs: number): void {
    this.wantsPing = true;
    this.received.repeatAck(nowMs);
    if (!this.isOwedAck) return;
    const timeouts = ++this.liveness.timeouts;
    if (timeouts === 1) {
      for (const piece of this.sent.mostUrgent()?.pieces ?? NONE) this.outbox.onPieceLost(piece);
      this.mayOverdraw = true;
    } else this.rate.onInterruption(nowMs);
    if (this.sent.bytesOfRank(NO_RANK) > MAX_UNANSWERED_BYTES) this.writeOff(nowMs);
  }

  private writeOff(nowMs: number): void {
    this.rate.onInterruption(nowMs);
    for (const packet of this.sent.takeAll()) this.requeue(packet);
  }

  private detectLosses(nowMs: number): void {
    for (const packet of this.sent.takeLost(nowMs)) {
      this.lostPackets++;
      this.train.onLost();
      this.rate.onLost(packet);
      this.requeue(packet);
    }
    if (!this.isOwedAck) this.liveness.onNothingOwed();
  }

  private requeue(packet: SentPacket): void {
    for (const piece of packet.pieces) this.outbox.onPieceLost(piece);
    this.outbox.controls.push(...packet.controls);
  }

  private settle(packet: SentPacket): void {
    for (const control of packet.controls) if (control.kind === "cancel") this.outbox.discharge(control.id);
    for (const piece of packet.pieces) this.outbox.onPieceAcked(piece);
  }

  private sendOne(nowMs: number): boolean {
    const { scheduler, controls } = this.outbox;
    const { flightBytes } = this.sent;
    const isOpen = this.nextDataMs(nowMs) <= nowMs;
    let message = isOpen ? scheduler.next() : this.express(nowMs);
    const isSounding = isOpen && !!message && this.rate.wantsSounding(flightBytes, message.unsentBytes, nowMs);
    if (isSounding) message = undefined;
    const isPing = isSounding || this.wantsPing;
    if (!message && !isPing && controls.length === 0 && this.received.ackDueMs > nowMs) return false;

    this.begin(nowMs);
    const carried = controls.length > 0 ? controls.splice(0, MAX_CONTROLS_PER_PACKET) : NONE;
    for (const control of carried) writeControl(this.writer, control);
    if (isPing && !message) writeSignal(this.writer, "ping");
    const rank = message ? rankOf(message) : NO_RANK;
    if (message && this.overtakesWaiting(message)) this.rate.onUrgent(nowMs);
    const isPassing = !!message?.isShort && this.passesOthers(message);
    const pieces = message ? this.fill(message, isOpen) : NONE;
    const number = this.nextNumber++;
    const bytes = linkBytesFor(this.writer.position);
    if (message || isPing || carried.length > 0) {
      const { deliveredBytes } = this.sent;
      const packet = {
        number,
        sentMs: nowMs,
        bytes,
        rank,
        flightBytes: flightBytes + bytes,
        deliveredBytes,
        excusedBytes: this.rate.excusedBytes(nowMs),
        pieces,
        controls: carried,
      };
      this.sent.add(packet);
      const lateMs = Math.max(0, nowMs - this.dataDueMs);
      this.rate.onSent(packet, { isSounding, isPassing, hasMore: scheduler.lastPriority >= 0, lateMs });
      this.liveness.onAsked(nowMs);
      this.sinceAckNowBytes += bytes;
    }
    this.wantsPing = false;
    this.mayOverdraw = false;
    this.emit(number, this.writer.position, isPing || this.takeAckNow());
    return true;
  }

  /** Starts a packet, with an acknowledgement if one is owed. */
  private begin(nowMs: number): void {
    this.writer.position = 0;
    this.writer.limit = MAX_PLAIN_BYTES;
    if (this.received.owesAck) writeAck(this.writer, this.received.takeAck(nowMs));
  }

  /** A packet holds one rank only, so that an urgent message is not padded with bulk data. */
  private fill(first: OutgoingMessage, isOpen: boolean): Piece[] {
    const { scheduler } = this.outbox;
    const rank = rankOf(first);
    // What leaves out of turn, by a minimum share or past the window, has earned one datagram only.
    if (isOpen && first === scheduler.mostUrgent())
      this.writer.limit = this.train.plainBytes(this.rate.bytesPerMs, this.rate.windowBytes);
    const pieces = [this.outbox.write(first, this.writer)];
    while (this.writer.room >= MIN_DATA_ROOM_BYTES) {
      const message = isOpen ? scheduler.next() : scheduler.mostUrgent();
      if (!message || rankOf(message) !== rank) break;
      pieces.push(this.outbox.write(message, this.writer));
    }
    return pieces;
  }

  /** A message that may leave although the window or the pacer says no, because less urgent data is the cause. */
  private express(nowMs: number): OutgoingMessage | undefined {
    const message = this.outbox.scheduler.mostUrgent();
    if (!message || this.mayOverdraw) return message;
    const rank = rankOf(message);
    const allowedBytes = Math.max(MIN_EXPRESS_BYTES, Math.min(MAX_EXPRESS_BYTES, this.rate.windowBytes / 2));
    if (this.sent.bytesOfRank(rank) >= allowedBytes) return undefined;
    if (this.liveness.timeouts >= 2) return message;
    const isDue = message.size <= SMALL_PACKET_BYTES || this.rate.nextExpressMs <= nowMs;
    return isDue && this.passesOthers(message) ? message : undefined;
  }

  /** When one that waits for the pacer alone may leave. */
  private expressDueMs(nowMs: number): number {
    const dueMs = this.rate.nextExpressMs;
    return dueMs > nowMs && this.express(dueMs) ? dueMs : Number.POSITIVE_INFINITY;
  }

  private passesOthers(message: OutgoingMessage): boolean {
    return rankOf(message) < this.sent.lastRank() || this.overtakesWaiting(message);
  }

  /** Whether it is a short message, and less urgent data waits. */
  private overtakesWaiting(message: OutgoingMessage): boolean {
    return message.isShort && message.priority < this.outbox.scheduler.lastPriority;
  }

  /** The sender knows its window, so it is the one to say how often acknowledgements are needed. */
  private takeAckNow(): boolean {
    const strideBytes = Math.min(
      this.rate.windowBytes / ACKS_PER_WINDOW,
      MAX_PACKETS_PER_ACK * Math.max(FULL_PACKET_BYTES, this.writer.limit / 6),
    );
    if (this.sinceAckNowBytes < strideBytes) return false;
    this.sinceAckNowBytes = 0;
    return true;
  }
}
