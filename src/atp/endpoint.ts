import type { Clock } from "../platform/clock.js";
import type { Address, DatagramSocket } from "../platform/network.js";
import type { Random } from "../platform/random.js";
import { Acceptor, type HalfOpen, type Listener } from "./acceptor.js";
import { Connection } from "./connection.js";
import { ConnectError, Dialer, type DialOptions } from "./dialer.js";
import { checkPayload, type Greeting, Initiator, type Session } from "./handshake.js";
import { generateKeyPair, type KeyPair } from "./keys.js";
import { checkPolicy, DEFAULT_MAX_MESSAGE_BYTES, DEFAULT_POLICY, MAX_DATAGRAM_BYTES } from "./limits.js";
import { connectionIdOf, ID_BYTES, PacketCipher, PacketType, PREFIX_BYTES, SEAL_BYTES } from "./packet.js";
import { decodeTicket, resetPacketOf, resetTokenOf } from "./reset.js";
import type { SendPolicy } from "./rpc-types.js";
import { RunSender } from "./run-sender.js";
import { TokenBucket } from "./token-bucket.js";
import { joinInPlace, TrainYard, wholeTrainBytes } from "./train.js";

const RESETS_PER_SECOND = 1000;
const LARGEST_MESSAGE_LIMIT_BYTES = 1024 * 1024 * 1024;

export interface EndpointOptions {
  readonly socket: DatagramSocket;
  readonly clock: Clock;
  readonly random: Random;
  readonly keys: KeyPair;
  readonly policy?: SendPolicy;
  /** The largest message that this side takes. It also sets how much memory a peer can tie up. */
  readonly maxMessageBytes?: number;
  /** Without one, the endpoint only makes connections. */
  readonly listener?: Listener;
}

/** One socket and one key pair. Routes each datagram, by its identifier, to a connection or a handshake. */
export class Endpoint {
  private readonly cipher: PacketCipher;
  private readonly yard = new TrainYard();
  private readonly sender: RunSender;
  private readonly connections = new Map<number, Connection>();
  /** By the exact packet that would reset each. */
  private readonly resettable = new Map<string, Connection>();
  private readonly dialers = new Map<number, Dialer>();
  private readonly acceptor: Acceptor | undefined;
  private readonly resets = new TokenBucket(RESETS_PER_SECOND);
  private readonly maxMessageBytes: number;
  private readonly policy: SendPolicy;
  private closing: Promise<void> | undefined;
  private isClosed = false;

  constructor(private readonly options: EndpointOptions) {
    const { socket, clock, random, keys, listener } = options;
    this.cipher = new PacketCipher(socket.standInCipher);
    this.sender = new RunSender(socket);
    this.maxMessageBytes = options.maxMessageBytes ?? DEFAULT_MAX_MESSAGE_BYTES;
    if (!(this.maxMessageBytes >= 1 && this.maxMessageBytes <= LARGEST_MESSAGE_LIMIT_BYTES)) {
      throw new RangeError("the limit on a message's size must be from 1 byte to 1 GB");
    }
    this.policy = options.policy ?? DEFAULT_POLICY;
    checkPolicy(this.policy);
    const host = { clock, random, keys, send: this.send.bind(this), greeting: this.greeting.bind(this) };
    this.acceptor = listener && new Acceptor(host, listener);
    socket.onDatagram((datagram, from) => this.route(datagram, from));
    socket.onRun?.((run, eachBytes, from) => (eachBytes === MAX_DATAGRAM_BYTES ? this.routeTrain(run, from) : 0));
  }

  /** Rejects with a `ConnectError`. */
  connect(
    to: Address,
    peerKey: Buffer,
    payload: Buffer,
    options: DialOptions,
  ): Promise<{ connection: Connection; payload: Buffer }> {
    return new Promise((resolve, reject) => {
      if (this.isClosed || options.signal?.aborted) {
        throw new ConnectError("ECANCELED", "the attempt to connect was cancelled");
      }
      const greeting = this.greeting(true, payload);
      const dialer = new Dialer(this.options.clock, this.initiate(peerKey, greeting), options, {
        send: (hello) => this.send(hello, to),
        accepted: (session, roundTripMs) => {
          this.dialers.delete(greeting.id);
          const connection = this.open(session, to, roundTripMs);
          connection.probe();
          resolve({ connection, payload: session.peer.payload });
        },
        failed: (error) => {
          this.dialers.delete(greeting.id);
          reject(error);
        },
      });
      this.dialers.set(greeting.id, dialer);
    });
  }

  /** Tells the peer of a connection from an earlier life of this key, at its last address, that it is gone. */
  reset(ticket: Buffer): void {
    const old = decodeTicket(ticket);
    if (old && !this.isInUse(old.id)) this.sendReset(old.id, old.to);
  }

  /** Closes its connections and its socket. */
  close(): Promise<void> {
    if (!this.isClosed) {
      this.isClosed = true;
      for (const dialer of this.dialers.values()) dialer.cancel();
      for (const connection of this.connections.values()) connection.close();
      this.closing = this.options.socket.close();
    }
    return this.closing ?? Promise.resolve();
  }

  private route(datagram: Buffer, from: Address): void {
    if (this.isClosed || datagram.length < PREFIX_BYTES || datagram.length > MAX_DATAGRAM_BYTES) return;
    const type = datagram[0];
    const id = connectionIdOf(datagram);
    if (type === PacketType.sealed || type === PacketType.sealedAckNow) this.routeSealed(id, datagram, from);
    else if (type === PacketType.car || type === PacketType.carAckNow) this.routeCar(id, datagram, from);
    else if (type === PacketType.hello) this.acceptor?.onHello(Buffer.from(datagram), from);
    else if (type === PacketType.answer) this.dialers.get(id)?.onAnswer(Buffer.from(datagram));
    else if (type === PacketType.hint) this.dialers.get(id)?.onHint(datagram);
    else if (type === PacketType.reset) this.resettable.get(datagram.toString("latin1"))?.onReset();
  }

  private routeSealed(id: number, datagram: Buffer, from: Address): void {
    if (datagram.length < SEAL_BYTES) return;
    const connection = this.connections.get(id);
    const halfOpen = connection ? undefined : this.acceptor?.find(id);
    if (connection) connection.onDatagram(datagram, from);
    else if (halfOpen) this.confirm(halfOpen, datagram, from);
    else if (!this.dialers.has(id) && this.resets.take(this.options.clock.nowMs())) this.sendReset(id, from);
  }

  /** A car for an unknown connection draws no reset: the probes that follow it will. */
  private routeCar(id: number, car: Buffer, from: Address): void {
    const connection = this.connections.get(id);
    const packet = connection && this.yard.join(car);
    if (packet) connection.onDatagram(packet, from);
  }

  /** Returns the bytes that it has taken. */
  private routeTrain(run: Buffer, from: Address): number {
    const isCar = run[0] === PacketType.car || run[0] === PacketType.carAckNow;
    const bytes = isCar ? wholeTrainBytes(run) : 0;
    if (bytes > 0) this.connections.get(connectionIdOf(run))?.onDatagram(joinInPlace(run.subarray(0, bytes)), from);
    return bytes;
  }

  private confirm({ session, answeredMs }: HalfOpen, datagram: Buffer, from: Address): void {
    if (!this.cipher.open(session.receiveKey, datagram)) return;
    this.acceptor?.confirm(session.localId);
    const connection = this.open(session, from, Math.min(this.options.clock.nowMs() - answeredMs, 1000));
    this.options.listener?.connected(connection);
    connection.onDatagram(datagram, from);
  }

  private open(session: Session, address: Address, roundTripMs: number): Connection {
    const { clock } = this.options;
    const { sender, cipher, yard, policy, maxMessageBytes } = this;
    const connection = new Connection(
      { clock, sender, cipher, yard, policy, maxMessageBytes },
      session,
      address,
      roundTripMs,
    );
    const resetKey = resetPacketOf(session.peer.id, session.peer.resetToken).toString("latin1");
    this.connections.set(session.localId, connection);
    this.resettable.set(resetKey, connection);
    connection.onClose(() => {
      this.connections.delete(session.localId);
      this.resettable.delete(resetKey);
    });
    return connection;
  }

  private initiate(peerKey: Buffer, greeting: Greeting): Initiator {
    try {
      return new Initiator(this.options.keys, generateKeyPair(this.options.random), peerKey, greeting);
    } catch {
      throw new ConnectError("EWRONGKEY", "the peer's key is not a valid public key");
    }
  }

  private greeting(accept: boolean, payload: Buffer): Greeting {
    checkPayload(payload);
    let id: number;
    do id = this.options.random.bytes(ID_BYTES).readUIntLE(0, ID_BYTES);
    while (this.isInUse(id));
    const resetToken = resetTokenOf(this.options.keys, id);
    return { accept, id, maxMessageBytes: this.maxMessageBytes, resetToken, payload };
  }

  private isInUse(id: number): boolean {
    return this.connections.has(id) || this.dialers.has(id) || this.acceptor?.find(id) !== undefined;
  }

  private sendReset(id: number, to: Address): void {
    this.send(resetPacketOf(id, resetTokenOf(this.options.keys, id)), to);
  }

  private send(datagram: Buffer, to: Address): void {
    if (!this.isClosed) this.options.socket.send(datagram, to);
  }
}
