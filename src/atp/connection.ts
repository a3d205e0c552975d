import type { Clock } from "../platform/clock.js";
import type { Address } from "../platform/network.js";
import { Alarm } from "./alarm.js";
import { ArrivalRate } from "./arrival-rate.js";
import { Beat, beatOriginMs } from "./beat.js";
import { type Frame, parseFrames } from "./frames.js";
import type { Session } from "./handshake.js";
import { closedError, Inbox } from "./inbox.js";
import { checkPolicy } from "./limits.js";
import type { Message, OutgoingTransfer, SendOptions, Transfer } from "./messages.js";
import { Outbox } from "./outbox.js";
import {
  asksForAck,
  MAX_PACKET_NUMBER,
  MAX_PLAIN_BYTES,
  type PacketCipher,
  PacketType,
  packetNumberOf,
} from "./packet.js";
import { Reassembler } from "./reassembler.js";
import { ReceivedPackets } from "./received-packets.js";
import { encodeTicket } from "./reset.js";
import type { LinkStats, SendPolicy } from "./rpc-types.js";
import type { RunSender } from "./run-sender.js";
import { linkBytesFor, type TrainYard } from "./train.js";
import { Transmitter } from "./transmitter.js";
import { ProtocolError } from "./wire.js";

export type CloseReason = "local" | "peer" | "reset" | "protocol";

/** What a connection borrows from its endpoint. */
export interface ConnectionHost {
  readonly clock: Clock;
  readonly sender: RunSender;
  readonly cipher: PacketCipher;
  readonly yard: TrainYard;
  readonly policy: SendPolicy;
  readonly maxMessageBytes: number;
}

/** Reliable, prioritised messages to and from one peer. It never closes from silence alone: see `silentForMs`. */
export class Connection {
  readonly peerKey: Buffer;
  private readonly alarm: Alarm;
  private readonly received: ReceivedPackets;
  private readonly reassembler: Reassembler;
  private readonly inbox: Inbox;
  private readonly outbox: Outbox;
  private readonly transmitter: Transmitter;
  private readonly arrivals = new ArrivalRate();
  private readonly closeListeners: ((reason: CloseReason) => void)[] = [];
  private closeReason: CloseReason | undefined;
  private expectsAnswer = false;

  constructor(
    private readonly host: ConnectionHost,
    private readonly session: Session,
    private address: Address,
    roundTripMs: number,
  ) {
    const { clock, cipher } = host;
    const nowMs = clock.nowMs();
    this.peerKey = session.peerKey;
    this.alarm = new Alarm(clock, () => this.poll());
    const originMs = beatOriginMs(clock);
    const beat = new Beat(originMs, session.isResponder);
    this.received = new ReceivedPackets(originMs);
    this.inbox = new Inbox(clock);
    this.outbox = new Outbox(clock, host.policy, session.peer.maxMessageBytes, () => this.alarm.setSoon());
    this.reassembler = new Reassembler(host.maxMessageBytes, (frame) => this.outbox.addControl(frame));
    this.transmitter = new Transmitter(this.outbox, this.received, cipher.draft, this.emit, beat, roundTripMs, nowMs);
  }

  /** Where the newest authenticated packet came from. */
  get peerAddress(): Address {
    return this.address;
  }

  get isClosed(): boolean {
    return this.closeReason !== undefined;
  }

  /** The largest message that this side takes, and that the peer takes. */
  get messageLimits(): { readonly localBytes: number; readonly peerBytes: number } {
    return { localBytes: this.host.maxMessageBytes, peerBytes: this.session.peer.maxMessageBytes };
  }

  /** Queues one message, which may be given in segments. They must not change until it is done. Throws `TransportError`. */
  send(data: Buffer | readonly Buffer[], options: SendOptions): OutgoingTransfer {
    if (this.isClosed) throw closedError();
    return this.outbox.add(Buffer.isBuffer(data) ? [data] : data, options);
  }

  /** Sets the one listener for whole messages, which come in the order in which they complete. */
  onMessage(listener: (message: Message) => void): void {
    this.inbox.listen(listener);
  }

  /** The next whole message, ahead of any listener. Rejects with a `TransportError`. */
  receive(options: { readonly timeoutMs?: number } = {}): Promise<Message> {
    return this.inbox.receive(options.timeoutMs);
  }

  /** Sets the one listener that hears of a message of several packets at its first, and may raise or refuse it. */
  onArriving(listener: (transfer: Transfer) => void): void {
    this.reassembler.onArriving = listener;
  }

  /** While set, a quiet peer is probed, so that `silentForMs` tells a slow answer from a dead peer. */
  expectAnswer(expected: boolean): void {
    this.expectsAnswer = expected;
    if (expected) this.alarm.setSoon();
  }

  setPolicy(policy: SendPolicy): void {
    checkPolicy(policy);
    this.outbox.scheduler.policy = policy;
    this.transmitter.rate.sendPeriodMs = policy.sendPeriodMs;
  }

  stats(): LinkStats {
    const { rate, roundTrip, deliveries, lostPackets } = this.transmitter;
    return {
      bandwidthBytesPerSecond: 1000 * rate.bytesPerMs,
      deliveredBytesPerSecond: deliveries.bytesPerSecond,
      receiveBytesPerSecond: this.arrivals.bytesPerSecond,
      roundTripMs: roundTrip.smoothedMs,
      minRoundTripMs: rate.minRoundTripMs,
      queuedBytes: this.outbox.queuedBytes(),
      sentBytes: [...this.outbox.sentBytes],
      receivedBytes: [...this.reassembler.receivedBytes],
      lostPackets,
    };
  }

  /** How long the peer has owed an answer with nothing at all heard from it. Zero when it owes none. */
  silentForMs(): number {
    return this.transmitter.liveness.silentForMs(this.nowMs());
  }

  /** Asks for a sign of life now, and resets any back-off. */
  probe(): void {
    this.transmitter.probe();
    this.alarm.setSoon();
  }

  /** For `Endpoint.reset`. It holds no secret. */
  ticket(): Buffer {
    return encodeTicket(this.session.localId, this.address);
  }

  /** If the connection is closed already, the listener is called at once. */
  onClose(listener: (reason: CloseReason) => void): void {
    if (this.closeReason) listener(this.closeReason);
    else this.closeListeners.push(listener);
  }

  /** Sends what may leave at once, and drops the rest. If the notice is lost, the peer's next packet draws a reset. */
  close(): void {
    if (this.isClosed) return;
    this.transmitter.poll(false, this.nowMs());
    this.end("local");
  }

  /** Closes because the peer has broken the rules of a layer above. */
  abort(): void {
    this.end("protocol");
  }

  /** For the endpoint. */
  onReset(): void {
    this.end("reset");
  }

  /** For the endpoint. Nothing changes until the packet has proved authentic and new. */
  onDatagram(datagram: Buffer, from: Address): void {
    const number = packetNumberOf(datagram);
    if (this.isClosed || this.received.isReplay(number)) return;
    const plain = this.host.cipher.open(this.session.receiveKey, datagram);
    if (!plain) return;
    const nowMs = this.nowMs();
    const isNewest = number > this.received.largest;
    // Between messages, a gap of half a round trip is a peer that waits to be asked.
    const idleMs = this.reassembler.isWaiting ? undefined : this.transmitter.rate.minRoundTripMs / 2;
    try {
      this.onPacket(number, parseFrames(plain), asksForAck(datagram), nowMs);
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      this.end("protocol");
    }
    if (isNewest && (from.port !== this.address.port || from.host !== this.address.host)) {
      this.transmitter.onPeerMoved(from.host !== this.address.host, nowMs);
      this.address = from;
    }
    this.arrivals.add(linkBytesFor(plain.length), nowMs, idleMs);
    this.alarm.setSoon();
  }

  private onPacket(number: number, frames: readonly Frame[], ackNow: boolean, nowMs: number): void {
    let wantsAck = false;
    let hasData = false;
    let isTaken = true;
    for (const frame of frames) {
      if (frame.kind !== "ack") wantsAck = true;
      if (frame.kind !== "data") continue;
      hasData = true;
      if (this.inbox.isFull || this.reassembler.refuses(frame.id)) isTaken = false;
    }
    if (isTaken) this.received.record(number, wantsAck, ackNow, nowMs);
    for (const frame of frames) if (!this.isClosed && (isTaken || frame.kind !== "data")) this.onFrame(frame, nowMs);
    // A sounding's ping in the middle of a message is part of the stream.
    this.transmitter.onHeard(hasData || (wantsAck && this.reassembler.isWaiting), nowMs);
  }

  private onFrame(frame: Frame, nowMs: number): void {
    if (frame.kind === "data") {
      this.transmitter.onData(frame, nowMs);
      const message = this.reassembler.add(frame, nowMs);
      if (message) this.inbox.deliver(message);
    } else if (frame.kind === "ack") this.transmitter.onAck(frame, nowMs);
    else if (frame.kind === "cancel") this.reassembler.onCancelled(frame.id);
    else if (frame.kind === "refuse") this.outbox.onRefused(frame.id);
    else if (frame.kind === "raise") this.outbox.onRaised(frame.id, frame.priority);
    else if (frame.kind === "close") this.end("peer");
  }

  private poll(): void {
    const nowMs = this.nowMs();
    const dueMs = this.transmitter.poll(this.expectsAnswer || this.reassembler.isWaiting, nowMs);
    this.host.sender.flush();
    // Packet numbers are nonces, and must not wrap.
    if (this.transmitter.packetsSent > MAX_PACKET_NUMBER / 2) this.end("local");
    else if (dueMs <= nowMs) this.alarm.setSoon();
    else this.alarm.setBy(dueMs, nowMs);
  }

  private readonly emit = (number: number, length: number, ackNow: boolean): void => {
    const { cipher, yard, sender } = this.host;
    const isTrain = length > MAX_PLAIN_BYTES;
    const type = (isTrain ? PacketType.car : PacketType.sealed) + Number(ackNow);
    const packet = cipher.seal(this.session.sendKey, type, this.session.peer.id, number, length);
    sender.send(isTrain ? yard.cut(packet) : packet, this.address);
  };

  /** The time, having first noticed whether the host has slept. */
  private nowMs(): number {
    const nowMs = this.host.clock.nowMs();
    if (this.alarm.takeOverslept(nowMs)) this.transmitter.onWake(nowMs);
    return nowMs;
  }

  private end(reason: CloseReason): void {
    if (this.isClosed) return;
    this.closeReason = reason;
    if (reason === "local" || reason === "protocol") this.transmitter.sendClose(this.host.clock.nowMs());
    this.host.sender.flush();
    this.alarm.stop();
    this.reassembler.close();
    this.inbox.close();
    this.outbox.close();
    for (const listener of this.closeListeners.splice(0)) listener(reason);
  }
}
