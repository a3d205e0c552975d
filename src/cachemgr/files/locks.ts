import { findCollision, forServer, type HeldLock, withLock, withoutRange } from "../../consistency/client/lock-set.js";
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { FsError } from "../../protocol/errors.js";
import type { DeviceLock } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_LOCKS_PER_FILE, PATIENCE_MS } from "../../protocol/limits.js";
import type { Interruptible } from "../file-system.js";
import type { Refresher } from "../names/refresher.js";
import type { View } from "../names/view.js";
import type { Link } from "../session/link.js";
import type { Sessions } from "../session/sessions.js";
import { Condition, ignore, interruptible, Mutex } from "../waiting.js";
import { endLoan, type FileLocks, type How, LockCalls, promptly, useLoan } from "./lock-calls.js";

const SILENT_RETRY_MS = 250;

export interface LockParts {
  readonly platform: Platform;
  readonly sessions: Sessions;
  readonly refresher: Refresher;
  readonly view: View;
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
  readonly #server: LockCalls;

  constructor(private readonly parts: LockParts) {
    this.#server = new LockCalls(parts.platform, parts.refresher, (id) => void this.tell(id));
  }

  async acquire(id: Id, wanted: HeldLock, wait: boolean, caller: Interruptible | undefined): Promise<void> {
    const file = this.#use(id);
    try {
      for (let how: How = "try"; ; ) {
        const into = this.parts.view.resolve(id);
        if (into !== id) return await this.acquire(into, wanted, wait, caller);
        const local = findCollision(file.held, wanted);
        if (local && wait) await this.#waitFor(file, wanted, local, caller);
        else if (!local && (await this.#take(id, file, wanted, how, caller))) return this.#followMerge(id);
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
      collision = await this.parts.sessions.of(id).withLink((link) => this.#server.test(link, id, wanted));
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

  /** The server may have merged some of these files into others, which take over their locks. */
  followMerges(ids: readonly Id[]): void {
    for (const id of ids) this.#followMerge(id);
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

  /** A new session knows none of the locks that programs hold. Each is also asked for, in case the server has passed it over. */
  reclaim(link: Link): { held: [Id, DeviceLock[]][]; confirmed: Promise<unknown> } {
    const files = [...this.#files].filter(([id]) => this.parts.sessions.of(id).link === link);
    return {
      held: files.filter(([, { held }]) => held.length > 0).map(([id, { held }]) => [id, forServer(held)]),
      confirmed: Promise.all(files.map(([id]) => this.tell(id))),
    };
  }

  /** Gives the server the file's locks as they are when its turn comes, which ends any loan. */
  async tell(id: Id): Promise<void> {
    const link = this.parts.sessions.of(id).link;
    const file = this.#use(id);
    if (link) await promptly(file, () => this.#server.replace(link, id, file)).catch(ignore);
    else endLoan(file);
    this.#done(id, file);
  }

  close(): void {
    for (const file of this.#files.values()) endLoan(file);
  }

  #followMerge(id: Id): void {
    const into = this.parts.view.resolve(id);
    const moved = into === id ? undefined : this.#files.get(id)?.held;
    if (!moved?.length) return;
    this.releaseAll(id, () => true);
    const file = this.#use(into);
    this.#set(file, moved.reduce(withLock, file.held));
    void this.tell(into);
    this.#done(into, file);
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
      const isOurs = useLoan(file, wanted) || (await this.#server.claim(link, id, file, wanted, how, borrow));
      if (!abandoned) granted = isOurs && grant();
      if (isOurs && !granted) void this.tell(id);
    };
    const inTurn = (link: Link): Promise<void> =>
      how === "wait" ? file.calls.run(() => ask(link)) : promptly(file, () => ask(link));
    try {
      await session.attempt(PATIENCE_MS, () => session.withLink(inTurn), caller, { what: "lock", node: id });
      return granted ?? (!this.#server.isContested(id) && grant());
    } finally {
      abandoned = true;
      if (granted === undefined) void this.tell(id);
    }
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
}
