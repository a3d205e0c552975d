import { RpcError } from "../../atp/rpc-types.js";
import type { Clock } from "../../platform/clock.js";
import type { Grant, PromiseKind, Unsent } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { LEASE_MS, OUTLINE_MS, SHARED_PROMISE_MS } from "../../protocol/limits.js";

const SOLE = Number.POSITIVE_INFINITY;
/** Shared, but called back. */
const BROKEN = 0;
const SLEEP_MS = 2500;
/** How many broken promises are remembered, as signs that a node is shared. */
export const MAX_BROKEN = 20_000;

/** A call that may bring promises, from when it is sent until its reply has been applied. */
export interface Ticket {
  readonly sentAtMs: number;
  readonly serial: number;
}

interface Note {
  readonly serial: number;
  readonly unsent: Unsent | undefined;
  readonly absentWriter: string | undefined;
}

/** The promises that a client holds in one session. */
export class Promises {
  /** When each ends. */
  readonly #held = new Map<Id, number>();
  /** Likewise for those on a directory's outline. */
  readonly #outlines = new Map<Id, number>();
  readonly #notes = new Map<Id, Note>();
  /** The last callback or recall of each node, for as long as a reply from before it may still come. */
  readonly #disturbed = new Map<Id, number>();
  readonly #tickets = new Set<Ticket>();
  readonly #early = new Set<number>();
  #waiting: { serial: number; resolve: () => void; reject: (error: Error) => void }[] = [];
  /** Every callback and recall up to this one has been handled. */
  #serial = 0;
  #leaseEndMs: number;
  #awakeUntilMs = Number.POSITIVE_INFINITY;
  #wokeAtMs = Number.NEGATIVE_INFINITY;
  #ended = false;
  #brokenSinceSweep = 0;

  constructor(
    private readonly clock: Clock,
    beganAtMs: number,
    private readonly hasUpdates: (id: Id) => boolean = () => false,
  ) {
    this.#leaseEndMs = beganAtMs + LEASE_MS;
  }

  get hasLease(): boolean {
    return this.#hasLeaseAt(this.clock.nowMs());
  }

  /**
   * To be called about once a second. A longer gap means that the machine slept and may have missed callbacks, so the lease
   * counts as over until it is renewed. Returns whether that has happened.
   */
  tick(): boolean {
    const nowMs = this.clock.nowMs();
    const hasSlept = nowMs >= this.#awakeUntilMs;
    if (hasSlept) [this.#leaseEndMs, this.#wokeAtMs] = [0, nowMs];
    this.#awakeUntilMs = nowMs + SLEEP_MS;
    return hasSlept;
  }

  /** How much longer the promise on a node lasts, if the lease is renewed. 0 without one. */
  remainingMs(id: Id): number {
    return this.#until(this.#held.get(id));
  }

  /** A test for many nodes, which reads the clock once: whether a promise was still running at this call, and is unbroken. */
  covering(): (id: Id) => boolean {
    const nowMs = this.clock.nowMs();
    return this.#hasLeaseAt(nowMs) ? (id) => (this.#held.get(id) ?? BROKEN) > nowMs : () => false;
  }

  /** As `remainingMs`, for a promise on no more than the outline of a directory, whose names a colleague is changing. */
  outlineMs(id: Id): number {
    return this.#until(this.#outlines.get(id));
  }

  isSole(id: Id): boolean {
    return this.remainingMs(id) === SOLE;
  }

  /** Whether another client uses the node, as last heard. */
  isShared(id: Id): boolean {
    return (this.#held.get(id) ?? SOLE) !== SOLE;
  }

  wasCalledBack(id: Id): boolean {
    return this.#held.get(id) === BROKEN;
  }

  unsent(id: Id): Unsent | undefined {
    return this.#notes.get(id)?.unsent;
  }

  *absentWriters(): Generator<[Id, string]> {
    for (const [id, { absentWriter }] of this.#notes)
      if (absentWriter && this.remainingMs(id) > 0) yield [id, absentWriter];
  }

  open(): Ticket {
    const ticket = { sentAtMs: this.clock.nowMs(), serial: this.#serial };
    this.#tickets.add(ticket);
    return ticket;
  }

  close(ticket: Ticket): void {
    const [oldest] = this.#tickets;
    this.#tickets.delete(ticket);
    if (ticket !== oldest) return;
    const [next] = this.#tickets;
    const settled = next?.serial ?? this.#serial;
    for (const [id, serial] of this.#disturbed) if (serial <= settled) this.#disturbed.delete(id);
  }

  /** Whether a reply has come before a callback that it must follow. */
  get awaitsCallback(): boolean {
    return this.#waiting.length > 0;
  }

  /** Resolves when the callbacks that were sent before a reply have been handled. */
  reached(serial: number): Promise<void> {
    if (this.#ended) return Promise.reject(sessionEnded());
    if (serial <= this.#serial) return Promise.resolve();
    return new Promise((resolve, reject) => this.#waiting.push({ serial, resolve, reject }));
  }

  renewed(ticket: Ticket): void {
    if (ticket.sentAtMs >= this.#wokeAtMs) this.#leaseEndMs = Math.max(this.#leaseEndMs, ticket.sentAtMs + LEASE_MS);
  }

  /** Takes what a reply with this `serial` says of a node. */
  accept(id: Id, grant: Omit<Grant, "node">, serial: number, ticket: Ticket): void {
    const { promise, unsent, absentWriter, outline } = grant;
    const overtaken = (this.#disturbed.get(id) ?? 0) > serial;
    if (overtaken && this.remainingMs(id) > 0) return;
    if (serial >= (this.#notes.get(id)?.serial ?? 0)) {
      if (unsent || absentWriter) this.#notes.set(id, { serial, unsent, absentWriter });
      else this.#notes.delete(id);
    }
    this.#held.set(id, overtaken ? BROKEN : endOf(promise, ticket));
    if (promise) this.#outlines.delete(id);
    else if (outline && !overtaken) this.#outlines.set(id, ticket.sentAtMs + OUTLINE_MS);
  }

  /** The node is gone. */
  forget(id: Id): void {
    this.#held.delete(id);
    this.#outlines.delete(id);
    this.#notes.delete(id);
  }

  /** Passes one node's sharing status on to the node that replaces it. */
  markShared(id: Id): void {
    if (!this.#held.has(id)) this.#held.set(id, BROKEN);
  }

  callback(serial: number, nodes: readonly Id[]): void {
    for (const id of nodes) {
      this.#held.set(id, BROKEN);
      this.#outlines.delete(id);
    }
    this.#brokenSinceSweep += nodes.length;
    if (this.#brokenSinceSweep > MAX_BROKEN) this.#sweep();
    this.#handled(serial, nodes);
  }

  recall(serial: number, nodes: readonly Id[]): void {
    // The server counts the shared promise from when it sent this, which no lease can be longer ago than.
    const endMs = this.clock.nowMs() + SHARED_PROMISE_MS - LEASE_MS;
    for (const id of nodes) {
      const held = this.#held.get(id) ?? BROKEN;
      this.#held.set(id, held === SOLE ? endMs : held);
    }
    this.#handled(serial, nodes);
  }

  end(): void {
    this.#ended = true;
    this.#held.clear();
    this.#outlines.clear();
    this.#notes.clear();
    for (const { reject } of this.#waiting.splice(0)) reject(sessionEnded());
  }

  #until(endMs: number | undefined): number {
    if (endMs === undefined) return 0;
    const nowMs = this.clock.nowMs();
    return this.#hasLeaseAt(nowMs) ? Math.max(0, endMs - nowMs) : 0;
  }

  #hasLeaseAt(nowMs: number): boolean {
    return !this.#ended && nowMs < Math.min(this.#leaseEndMs, this.#awakeUntilMs);
  }

  /** A node with updates keeps its record, since it tells that others may know of the node. */
  #sweep(): void {
    this.#brokenSinceSweep = 0;
    const broken: Id[] = [];
    for (const [id, endMs] of this.#held) if (endMs === BROKEN) broken.push(id);
    for (const id of broken.slice(0, -MAX_BROKEN))
      if (!this.hasUpdates(id) && !this.#notes.has(id)) this.#held.delete(id);
  }

  #handled(serial: number, nodes: readonly Id[]): void {
    for (const id of nodes) this.#disturbed.set(id, Math.max(serial, this.#disturbed.get(id) ?? 0));
    this.#early.add(serial);
    while (this.#early.delete(this.#serial + 1)) this.#serial++;
    const ready = this.#waiting.filter((waiter) => waiter.serial <= this.#serial);
    this.#waiting = this.#waiting.filter((waiter) => waiter.serial > this.#serial);
    for (const { resolve } of ready) resolve();
  }
}

function endOf(promise: PromiseKind | undefined, ticket: Ticket): number {
  if (promise === "sole") return SOLE;
  return promise === "shared" ? ticket.sentAtMs + SHARED_PROMISE_MS : BROKEN;
}

export function sessionEnded(): RpcError {
  return new RpcError("ECONNRESET", "the session has ended");
}
