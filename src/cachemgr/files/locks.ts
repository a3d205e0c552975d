import { findCollision, forServer, type HeldLock, withLock, withoutRange } from "../../consistency/client/lock-set.js";
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import type { DeviceLock, LockKind } from "../../protocol/grants.js";
import { type Id, isReadOnly } from "../../protocol/ids.js";
import { LEASE_MS, MAX_LOCKS_PER_FILE, PATIENCE_MS } from "../../protocol/limits.js";
import type { Interruptible } from "../file-system.js";
import type { Refresher } from "../names/refresher.js";
import { recent } from "../recent.js";
import type { Link, Reply } from "../session/link.js";
import { Loan } from "../session/loan.js";
import type { Sessions } from "../session/sessions.js";
import { Condition, ignore, interruptible, Mutex } from "../waiting.js";

const SILENT_RETRY_MS = 250;
/** A loan is asked for anew after this long, so that the server checks the user's rights. */
export const MAX_LOAN_MS = 10_000;

type How = "try" | "wait";
type Verdict = Pick<Reply<"lock">, "collision" | "lent">;

interface FileLocks {
  held: HeldLock[];
  /** The server has, or may have, a set of this device's for the file. */
  onServer: boolean;
  /** Calls that need this record. */
  users: number;
  readonly changed: Condition;
  /** One call to the server at a time, since each replaces the whole set. */
  readonly calls: Mutex;
  /** Calls in line that must not be kept waiting. */
  hurried: number;
  endWait?: () => void;
  lent?: { readonly kind: LockKind; readonly loan: Loan };
}

export interface LockParts {
  readonly platform: Platform;
  readonly sessions: Sessions;
  readonly refresher: Refresher;
  /** Whether the server will ask before anyone else can lock the file. */
  isPrivate(id: Id): boolean;
}

/**
 * Locks. Programs on this client are judged here. The server judges between devices, and is left out while a file is
 * unshared or its locks are on loan, or the server is silent.
 */
export class Locks {
  readonly #files = new Map<Id, FileLocks>();
  /** For each owner that waits, the owner that it waits for. */
  readonly #waitsFor = new Map<bigint, bigint>();

  readonly #refusedAtMs = recent<Id, number>(10_000);

  constructor(private readonly parts: LockParts) {}

  async acquire(id: Id, wanted: HeldLock, wait: boolean, caller: Interruptible | undefined): Promise<void> {
    const file = this.#use(id);
    try {
      for (let how: How = "try"; ; ) {
        const local = findCollision(file.held, wanted);
        if (local && wait) await this.#waitFor(file, wanted, local, caller);
        else if (!local && (await this.#take(id, file, wanted, how, caller))) return;
        else if (!wait) throw new FsError("EAGAIN", "the file is locked");
        else if (!this.parts.sessions.of(id).isSilent) how = "wait";
        else await interruptible(sleep(this.parts.platform.clock, SILENT_RETRY_MS), caller);
      }
    } finally {
      this.#done(id, file);
    }
  }

  async test(id: Id, wanted: HeldLock, caller: Interruptible | undefined): Promise<HeldLock | DeviceLock | undefined> {
    const file = this.#files.get(id);
    const local = findCollision(file?.held ?? [], wanted);
    if (local || this.parts.isPrivate(id) || (file && useLoan(file, wanted))) return local;
    let collision: DeviceLock | undefined;
    const ask = async (): Promise<void> => {
      ({ collision } = await this.parts.sessions
        .of(id)
        .withLink((link) => this.#call(link, id, forServer([wanted]), "test")));
    };
    await this.parts.sessions.of(id).attempt(PATIENCE_MS, ask, caller);
    return collision;
  }

  holds(id: Id, test: (lock: HeldLock) => boolean): boolean {
    return this.#files.get(id)?.held.some(test) ?? false;
  }

  releaseRange(id: Id, range: Omit<HeldLock, "write">): void {
    this.#reduce(id, (held) => withoutRange(held, range));
  }

  releaseAll(id: Id, test: (lock: HeldLock) => boolean): void {
    this.#reduce(id, (held) => held.filter((lock) => !test(lock)));
  }

  /** The files have become shared, and the server takes over their locks. */
  handOver(ids: readonly Id[]): [Id, DeviceLock[]][] {
    return ids.flatMap((id) => {
      const file = this.#files.get(id);
      if (!file || file.held.length === 0 || file.onServer) return [];
      file.onServer = true;
      return [[id, forServer(file.held)]];
    });
  }

  /** A new session knows none of the locks that programs hold. */
  async reclaim(link: Link): Promise<void> {
    const held = [...this.#files.keys()].filter((id) => this.parts.sessions.of(id).link === link);
    await Promise.all(held.map((id) => this.tell(id)));
  }

  /** Gives the server the file's locks as they are when its turn comes, which ends any loan. */
  async tell(id: Id): Promise<void> {
    const link = this.parts.sessions.of(id).link;
    const file = this.#use(id);
    const tell = async (link: Link): Promise<void> => {
      endLoan(file);
      const locks = forServer(file.held);
      file.onServer = true;
      const { collision } = await this.#call(link, id, locks, "try");
      if (collision)
        this.parts.platform.logger.warn({ id }, "another device took a lock while this one was out of reach");
      else file.onServer = locks.length > 0 || file.held.length > 0;
    };
    if (link) await this.#promptly(file, () => tell(link)).catch(ignore);
    else endLoan(file);
    this.#done(id, file);
  }

  close(): void {
    for (const file of this.#files.values()) endLoan(file);
  }

  #use(id: Id): FileLocks {
    const file = this.#files.get(id) ?? {
      held: [],
      onServer: false,
      users: 0,
      hurried: 0,
      changed: new Condition(),
      calls: new Mutex(),
    };
    this.#files.set(id, file);
    file.users++;
    return file;
  }

  #done(id: Id, file: FileLocks): void {
    if (--file.users === 0 && file.held.length === 0 && !file.lent) this.#files.delete(id);
  }

  async #waitFor(
    file: FileLocks,
    wanted: HeldLock,
    holder: HeldLock,
    caller: Interruptible | undefined,
  ): Promise<void> {
    if (wanted.space === "fcntl") {
      let owner: bigint | undefined = holder.owner;
      for (
        let steps = 0;
        owner !== undefined && steps <= this.#waitsFor.size;
        steps++, owner = this.#waitsFor.get(owner)
      )
        if (owner === wanted.owner) throw new FsError("EDEADLK", "waiting for that lock would be a deadlock");
      this.#waitsFor.set(wanted.owner, holder.owner);
    }
    try {
      await interruptible(file.changed.changed(), caller);
    } finally {
      this.#waitsFor.delete(wanted.owner);
    }
  }

  /** False if someone else has it. */
  async #take(
    id: Id,
    file: FileLocks,
    wanted: HeldLock,
    how: How,
    caller: Interruptible | undefined,
  ): Promise<boolean> {
    const { isPrivate } = this.parts;
    const session = this.parts.sessions.of(id);
    const grant = (): boolean => {
      if (findCollision(file.held, wanted)) return false;
      this.#set(file, withLock(file.held, wanted));
      return true;
    };
    if (withLock(file.held, wanted).length > MAX_LOCKS_PER_FILE)
      throw new FsError("ENOLCK", `a client holds at most ${MAX_LOCKS_PER_FILE} locks on a file`);
    if ((isPrivate(id) && !file.onServer && file.users === 1) || useLoan(file, wanted)) return grant();

    // It follows another lock closely, or adds to one.
    const borrow = file.onServer;

    let granted: boolean | undefined;
    let abandoned = false;
    const ask = async (link: Link): Promise<void> => {
      if (abandoned) return;
      const isOurs = useLoan(file, wanted) || (await this.#claim(link, id, file, wanted, how, borrow));
      if (!abandoned) granted = isOurs && grant();
      if (isOurs && !granted) void this.tell(id);
    };
    const inTurn = (link: Link): Promise<void> =>
      how === "wait" ? file.calls.run(() => ask(link)) : this.#promptly(file, () => ask(link));
    try {
      await session.attempt(PATIENCE_MS, () => session.withLink(inTurn), caller, { what: "lock", node: id });
      return granted ?? (!this.#isContested(id) && grant());
    } finally {
      abandoned = true;
      if (granted === undefined) void this.tell(id);
    }
  }

  /** Whether the server lets this device add a lock to its set. */
  async #claim(link: Link, id: Id, file: FileLocks, wanted: HeldLock, how: How, borrow: boolean): Promise<boolean> {
    const hadLoan = file.lent !== undefined;
    endLoan(file);
    file.onServer = true;
    const locks = forServer(withLock(file.held, wanted));
    if (how === "wait" && file.hurried === 0 && !hadLoan) return this.#waitAtServer(link, id, file, locks);
    const { collision, lent } = await this.#call(link, id, locks, "try", borrow);
    const giveBack = (): void => void this.tell(id);
    if (lent) file.lent = { kind: lent, loan: new Loan(this.parts.platform.clock, link, giveBack, MAX_LOAN_MS) };
    // A refusal changes nothing, so the server still counts the loan.
    if (collision && hadLoan) giveBack();
    return !collision;
  }

  /** Any other call ends a wait at the server. If one had to, the two may have crossed, and the wait counts for nothing. */
  async #waitAtServer(link: Link, id: Id, file: FileLocks, locks: DeviceLock[]): Promise<boolean> {
    let ending: Promise<unknown> | undefined;
    file.endWait = () => {
      ending ??= this.#call(link, id, forServer(file.held), "try").catch(ignore);
    };
    const { collision } = await this.#call(link, id, locks, "wait").finally(() => {
      file.endWait = undefined;
    });
    if (!ending) return !collision;
    await ending;
    void this.tell(id);
    return false;
  }

  /** Takes a turn with the server, without waiting behind another program's wait. */
  async #promptly(file: FileLocks, call: () => Promise<void>): Promise<void> {
    file.hurried++;
    file.endWait?.();
    await file.calls.run(call).finally(() => file.hurried--);
  }

  /** Another device was last heard to hold a lock on the file, and its lease may not have ended. */
  #isContested(id: Id): boolean {
    return this.parts.platform.clock.nowMs() - (this.#refusedAtMs.get(id) ?? Number.NEGATIVE_INFINITY) < LEASE_MS;
  }

  #reduce(id: Id, change: (held: HeldLock[]) => HeldLock[]): void {
    const file = this.#files.get(id);
    if (!file) return;
    file.users++;
    this.#set(file, change(file.held));
    if (file.onServer && !file.lent?.loan.isValid) void this.tell(id);
    this.#done(id, file);
  }

  #set(file: FileLocks, held: HeldLock[]): void {
    file.held = held;
    file.changed.notify();
  }

  async #call(link: Link, node: Id, locks: DeviceLock[], how: How | "test", borrow = false): Promise<Verdict> {
    if (isReadOnly(link.volume)) return {};
    const request = { node, locks, how, invalidations: link.invalidator.flush(), ...(borrow && { borrow }) };
    try {
      const call = link.ask("lock", request, "lock", ({ collision, grant, lent }, accept) => {
        if (grant) this.parts.refresher.learn(grant, accept);
        if (collision) this.#refusedAtMs.set(node, this.parts.platform.clock.nowMs());
        else if (grant) this.#refusedAtMs.delete(node);
        return { collision, lent };
      });
      return await call.reply;
    } catch (error) {
      // Nobody else can lock a file that the server does not have.
      if (codeOf(error) === "ESTALE") return {};
      throw error;
    }
  }
}

/** Whether a loan covers the lock. Reading does not prolong one for writing, which would keep other readers waiting. */
function useLoan({ lent }: FileLocks, { write }: HeldLock): boolean {
  if (!lent?.loan.isValid || (write && lent.kind === "read")) return false;
  if (write || lent.kind === "read") lent.loan.used();
  return true;
}

function endLoan(file: FileLocks): void {
  file.lent?.loan.end();
  file.lent = undefined;
}
