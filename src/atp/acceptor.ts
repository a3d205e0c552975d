import type { Clock } from "../platform/clock.js";
import type { Address } from "../platform/network.js";
import type { Random } from "../platform/random.js";
import type { Connection } from "./connection.js";
import { type Greeting, type Hello, HINT_BYTES, hintFor, readHello, type Session } from "./handshake.js";
import { digestOf, generateKeyPair, type KeyPair } from "./keys.js";
import { TokenBucket } from "./token-bucket.js";

const HELLOS_PER_SECOND = 400;
/** Sources are hashed into a fixed number of groups, so one flood cannot use up the whole rate, and costs no state. */
const SOURCE_GROUPS = 64;
const GROUP_HELLOS_PER_SECOND = 100;
const MAX_HALF_OPEN = 1024;
const MAX_ADMITTING = 256;
const HALF_OPEN_MS = 30_000;

export type Admission = { accept: boolean; payload: Buffer };

export interface Listener {
  /** A replayed hello gets here too. If this rejects, the hello goes unanswered and the initiator repeats it. */
  admit(peerKey: Buffer, payload: Buffer, from: Address): Promise<Admission>;
  /** Called once the initiator has proved that it is live, and before any message is delivered. */
  connected(connection: Connection): void;
}

export interface HalfOpen {
  readonly session: Session;
  readonly answer: Buffer;
  readonly answeredMs: number;
}

export interface AcceptorHost {
  readonly clock: Clock;
  readonly random: Random;
  readonly keys: KeyPair;
  send(datagram: Buffer, to: Address): void;
  greeting(accept: boolean, payload: Buffer): Greeting;
}

/** Answers hellos, and keeps each accepted one until its first sealed packet shows that it was no replay. */
export class Acceptor {
  /** By the digest of the hello, oldest first. An entry outlasts its confirmation, to absorb late copies. */
  private readonly answered = new Map<string, HalfOpen>();
  private readonly unconfirmed = new Map<number, HalfOpen>();
  private readonly admitting = new Set<string>();
  private readonly allSources = new TokenBucket(HELLOS_PER_SECOND);
  private readonly groups = Array.from({ length: SOURCE_GROUPS }, () => new TokenBucket(GROUP_HELLOS_PER_SECOND));

  constructor(
    private readonly host: AcceptorHost,
    private readonly listener: Listener,
  ) {}

  onHello(datagram: Buffer, from: Address): void {
    const nowMs = this.host.clock.nowMs();
    if (datagram.length < HINT_BYTES || !this.groupOf(from)?.take(nowMs) || !this.allSources.take(nowMs)) return;
    this.expire(nowMs);
    const key = digestOf(datagram).toString("latin1");
    const known = this.answered.get(key);
    if (known && this.unconfirmed.has(known.session.localId)) this.host.send(known.answer, from);
    if (known || this.admitting.has(key) || this.admitting.size >= MAX_ADMITTING) return;
    const hello = readHello(this.host.keys, datagram);
    if (!hello) {
      this.host.send(hintFor(datagram), from);
      return;
    }
    this.admitting.add(key);
    this.admit(hello, key, from).catch(() => this.admitting.delete(key));
  }

  find(id: number): HalfOpen | undefined {
    return this.unconfirmed.get(id);
  }

  confirm(id: number): void {
    this.unconfirmed.delete(id);
  }

  private async admit(hello: Hello, key: string, from: Address): Promise<void> {
    const { accept, payload } = await this.listener.admit(hello.peerKey, hello.peer.payload, from);
    const { datagram, session } = hello.answer(generateKeyPair(this.host.random), this.host.greeting(accept, payload));
    this.admitting.delete(key);
    if (accept) {
      const halfOpen = { session, answer: datagram, answeredMs: this.host.clock.nowMs() };
      this.answered.set(key, halfOpen);
      this.unconfirmed.set(session.localId, halfOpen);
      this.expire(halfOpen.answeredMs);
    }
    this.host.send(datagram, from);
  }

  private expire(nowMs: number): void {
    for (const [key, { session, answeredMs }] of this.answered) {
      if (this.answered.size <= MAX_HALF_OPEN && nowMs - answeredMs < HALF_OPEN_MS) return;
      this.answered.delete(key);
      this.unconfirmed.delete(session.localId);
    }
  }

  private groupOf({ host }: Address): TokenBucket | undefined {
    let hash = 0;
    for (let index = 0; index < host.length; index++) hash = (31 * hash + host.charCodeAt(index)) % 65521;
    return this.groups[hash % SOURCE_GROUPS];
  }
}
