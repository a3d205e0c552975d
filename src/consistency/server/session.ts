import type { Caller } from "../../atp/rpc-types.js";
import type { Clock, Timer } from "../../platform/clock.js";
import { FsError } from "../../protocol/errors.js";
import { LEASE_MS, PATIENCE_MS } from "../../protocol/limits.js";
import type { StoreKind } from "../../protocol/lines.js";
import type { ClientService } from "../../protocol/services.js";

/** How often a client that someone waits for is asked for a sign of life. */
const PROBE_MS = 250;
/** A session ends if one of its messages waits this long for an earlier one. */
export const ORDER_LIMIT_MS = 10 * 60_000;

/** The connection to a client. */
export interface Peer extends Caller<ClientService> {
  silentForMs(): number;
  roundTripMs(): number;
  probe(): void;
  close(lacking?: StoreKind): void;
}

export interface Identity {
  readonly device: number;
  readonly deviceName: string;
}

interface Waiter {
  readonly isOver: () => boolean;
  readonly resolve: () => void;
  readonly whileHeard: boolean;
}

/** One connection of one device: its lease, and everything that waits for it to do something. */
export class Session implements Identity {
  readonly device: number;
  readonly deviceName: string;
  readonly startedMs: number;
  /** It said goodbye with nothing unsent, so it shares nothing any longer. */
  departed = false;
  caughtUp = false;
  /** How many of its forward invalidations have been handled. */
  invalidations = 0;
  /** For each of its calls that waits for other clients, those clients. */
  readonly awaited = new Set<ReadonlyMap<Session, unknown>>();
  callbackPriority = 0;
  pullPriority = 0;

  private renewedMs: number;
  private lease: Timer;
  private watch: Timer | undefined;
  private readonly waiters = new Set<Waiter>();

  constructor(
    private readonly clock: Clock,
    identity: Identity,
    private peer: Peer | undefined,
    /** Called when the lease runs out, or the client breaks the protocol's order. */
    private readonly expire: (session: Session) => void,
  ) {
    this.device = identity.device;
    this.deviceName = identity.deviceName;
    this.startedMs = clock.nowMs();
    this.renewedMs = this.startedMs;
    this.lease = clock.after(LEASE_MS, () => this.checkLease());
  }

  get ended(): boolean {
    return this.peer === undefined;
  }

  get isHeard(): boolean {
    return this.peer !== undefined && this.peer.silentForMs() < PATIENCE_MS;
  }

  /** It has not answered in time, although it still counts as heard. */
  get isOverdue(): boolean {
    return (this.peer?.silentForMs() ?? 0) > PROBE_MS + 2 * this.roundTripMs;
  }

  get roundTripMs(): number {
    return this.peer?.roundTripMs() ?? 0;
  }

  renew(): void {
    this.renewedMs = this.clock.nowMs();
  }

  assertOpen(): void {
    if (this.ended) throw Object.assign(new Error("the session has ended"), { code: "ECONNRESET" });
  }

  /** Releases all who wait, and lets go of the connection, which is returned. */
  end(): Peer | undefined {
    const peer = this.peer;
    this.peer = undefined;
    this.lease.cancel();
    this.watch?.cancel();
    this.wake();
    return peer;
  }

  /** Has every waiter look at its condition again. */
  wake(): void {
    for (const waiter of this.waiters) if (waiter.isOver()) waiter.resolve();
  }

  /** Waits until `done`, or until the client falls silent, the session ends or `signal` aborts. */
  whileHeard(done: () => boolean, signal?: AbortSignal): Promise<void> {
    return this.wait(() => !this.isHeard || signal?.aborted === true || done(), true, signal);
  }

  /** Holds a message of this session back until earlier ones have been handled. Throws if the session ends first. */
  async inOrder(done: () => boolean): Promise<void> {
    if (!done()) {
      const limit = this.clock.after(ORDER_LIMIT_MS, () => this.expire(this));
      await this.wait(() => this.ended || done(), false);
      limit.cancel();
    }
    this.assertOpen();
  }

  afterInvalidations(count: number): Promise<void> {
    return this.inOrder(() => this.invalidations >= count);
  }

  private wait(isOver: () => boolean, whileHeard: boolean, signal?: AbortSignal): Promise<void> {
    if (isOver()) return Promise.resolve();
    return new Promise((done) => {
      const resolve = (): void => {
        this.waiters.delete(waiter);
        signal?.removeEventListener("abort", resolve);
        done();
      };
      const waiter: Waiter = { isOver, resolve, whileHeard };
      this.waiters.add(waiter);
      signal?.addEventListener("abort", resolve);
      if (whileHeard && !this.watch) this.scheduleWatch();
    });
  }

  private scheduleWatch(): void {
    const leftMs = PATIENCE_MS - (this.peer?.silentForMs() ?? 0);
    this.watch = this.clock.after(Math.max(1, Math.min(PROBE_MS, leftMs)), () => {
      this.watch = undefined;
      this.wake();
      if (![...this.waiters].some((waiter) => waiter.whileHeard)) return;
      // A client that has acknowledged a request owes nothing, so only a probe can show that it has died since.
      if (this.peer?.silentForMs() === 0) this.peer.probe();
      this.scheduleWatch();
    });
  }

  private checkLease(): void {
    const leftMs = this.renewedMs + LEASE_MS - this.clock.nowMs();
    if (leftMs <= 0) this.expire(this);
    else this.lease = this.clock.after(Math.max(1, leftMs), () => this.checkLease());
  }
}

export function throwIfAborted(signal: AbortSignal): void {
  if (signal.aborted) throw new FsError("EINTR", "the call was cancelled");
}
