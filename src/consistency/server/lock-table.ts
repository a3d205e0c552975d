import type { Clock } from "../../platform/clock.js";
import { FsError } from "../../protocol/errors.js";
import type { DeviceLock } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { Lately } from "./lately.js";
import { LockCover } from "./lock-cover.js";
import type { Session } from "./session.js";

/** How long a waiting request is held before it is refused. The client then asks again. */
const LOCK_WAIT_MS = 5000;
/** The ranges that one session may ask to hold, on all files together. */
const MAX_LOCKS_PER_SESSION = 100_000;

type Locks = readonly DeviceLock[];

interface Waiter {
  readonly session: Session;
  readonly locks: Locks;
  /** Its place in the queue, which outlasts the request. */
  readonly place: number;
  readonly finish: (granted: boolean) => void;
}

/** Each session's locks on each file, and who waits for them. */
export class LockTable {
  private readonly files = new Map<Id, Map<Session, Locks>>();
  private readonly sessions = new Map<Session, { readonly nodes: Set<Id>; ranges: number }>();
  private readonly waiters = new Map<Id, Set<Waiter>>();

  /** By file and device, the places of waiters that were refused and will ask again. */
  private readonly keptPlaces: Lately<string, number>;
  private places = 0;

  constructor(private readonly clock: Clock) {
    this.keptPlaces = new Lately(clock);
  }

  isLocked(node: Id): boolean {
    return this.files.has(node);
  }

  held(node: Id, session: Session): Locks {
    return this.files.get(node)?.get(session) ?? [];
  }

  holders(node: Id): Iterable<Session> {
    return this.files.get(node)?.keys() ?? [];
  }

  /** The files on which a session holds locks. */
  countOf(session: Session): number {
    return this.sessions.get(session)?.nodes.size ?? 0;
  }

  /** Each session that waits, with each other one that holds a lock on that file. */
  *contests(): Generator<[waiter: Session, holder: Session]> {
    for (const [node, queue] of this.waiters)
      for (const { session } of queue)
        for (const holder of this.holders(node)) if (holder !== session) yield [session, holder];
  }

  /** Whether `locks` claims anything that the session does not hold already. */
  grows(node: Id, session: Session, locks: Locks): boolean {
    const held = new LockCover(this.held(node, session));
    return !locks.every((lock) => held.includes(lock));
  }

  checkLimit(session: Session): void {
    if (!this.hasRoom(session)) {
      throw new FsError("ENOLCK", `a device may hold at most ${MAX_LOCKS_PER_SESSION} locks`);
    }
  }

  collision(node: Id, session: Session, locks: Locks): DeviceLock | undefined {
    const [first] = this.collisions(node, session, locks);
    return first?.[1];
  }

  /** Each other device that is in the way of `locks`, with one of its own. */
  *collisions(node: Id, session: Session, locks: Locks): Generator<[holder: Session, lock: DeviceLock]> {
    const wanted = new LockCover(locks);
    for (const [holder, held] of this.files.get(node) ?? []) {
      const found = holder.device === session.device ? undefined : held.find((lock) => wanted.collides(lock));
      if (found) yield [holder, found];
    }
  }

  /** Replaces a session's set. What that frees goes to waiters at once, before the session can take it again. */
  set(node: Id, session: Session, locks: Locks): void {
    this.store(node, session, locks);
    // Others may be waiting for it to return a loan.
    session.wake();
    for (const waiter of [...(this.waiters.get(node) ?? [])].sort((a, b) => a.place - b.place)) {
      if (this.collision(node, waiter.session, waiter.locks)) continue;
      // One that has gone would keep the lock from everyone for a lease.
      const isThere = !waiter.session.isOverdue;
      waiter.finish(isThere);
      if (!isThere) continue;
      // Its new set may in turn free something for an earlier waiter.
      this.set(node, waiter.session, waiter.locks);
      return;
    }
  }

  /** Resolves with true once `locks` has been installed, or with false if that has not come about in time. */
  wait(node: Id, session: Session, locks: Locks, signal: AbortSignal): Promise<boolean> {
    return new Promise((resolve) => {
      const queue = this.waiters.get(node) ?? new Set<Waiter>();
      const giveUp = (): void => waiter.finish(false);
      const timer = this.clock.after(LOCK_WAIT_MS, giveUp);
      const key = `${node}/${session.device}`;
      const place = this.keptPlaces.get(key) ?? ++this.places;
      const waiter: Waiter = {
        session,
        locks,
        place,
        finish: (granted) => {
          if (granted || signal.aborted) this.keptPlaces.delete(key);
          else this.keptPlaces.set(key, place);
          timer.cancel();
          signal.removeEventListener("abort", giveUp);
          queue.delete(waiter);
          if (queue.size === 0) this.waiters.delete(node);
          resolve(granted);
        },
      };
      this.waiters.set(node, queue.add(waiter));
      signal.addEventListener("abort", giveUp);
      // So that it is probed meanwhile.
      void session.whileHeard(() => !queue.has(waiter));
    });
  }

  /** Refuses the session's waiting requests for a file, which would otherwise overwrite a newer set. */
  stopWaiting(node: Id, session: Session): void {
    for (const waiter of this.waiters.get(node) ?? []) if (waiter.session === session) waiter.finish(false);
  }

  stopAllWaiting(session: Session): void {
    for (const node of this.waiters.keys()) this.stopWaiting(node, session);
  }

  release(session: Session): void {
    for (const node of this.sessions.get(session)?.nodes ?? []) this.set(node, session, []);
  }

  hasRoom(session: Session): boolean {
    return (this.sessions.get(session)?.ranges ?? 0) < MAX_LOCKS_PER_SESSION;
  }

  private store(node: Id, session: Session, locks: Locks): void {
    const file = this.files.get(node) ?? new Map<Session, Locks>();
    const account = this.sessions.get(session) ?? { nodes: new Set<Id>(), ranges: 0 };
    account.ranges += locks.length - this.held(node, session).length;
    if (locks.length > 0) {
      this.files.set(node, file.set(session, locks));
      account.nodes.add(node);
      this.sessions.set(session, account);
      return;
    }
    file.delete(session);
    account.nodes.delete(node);
    if (file.size === 0) this.files.delete(node);
    if (account.nodes.size === 0) this.sessions.delete(session);
  }
}
