import { type HeldLock, spacesGuardedBy } from "../../consistency/client/lock-set.js";
import { Right } from "../../protocol/access.js";
import { codeOf } from "../../protocol/errors.js";
import { isReadOnly } from "../../protocol/ids.js";
import type { Interruptible, LockRequest } from "../file-system.js";
import type { Rights } from "../names/rights.js";
import type { Handle } from "./handle.js";
import type { LockNames } from "./lock-names.js";
import type { Locks } from "./locks.js";
import type { OpenFiles } from "./open-files.js";
import type { Opener } from "./opener.js";

export interface HandleLockParts {
  readonly files: OpenFiles;
  readonly opener: Opener;
  readonly locks: Locks;
  readonly lockNames: LockNames;
  readonly rights: Rights;
  /** Resolves when observers have heard of every callback so far. */
  observed(): Promise<void>;
}

type Test = (lock: HeldLock) => boolean;

/** What locks do to the contents of open files: a holder reads the latest version, and the next holder finds its writes. */
export class HandleLocks {
  constructor(private readonly parts: HandleLockParts) {}

  async set(handle: Handle, request: LockRequest, wait: boolean, caller: Interruptible | undefined): Promise<void> {
    const { locks, lockNames, rights, observed } = this.parts;
    const wanted = asHeld(handle, request);
    if (request.type === "unlock") {
      if (this.#holds(handle, (lock) => lock.owner === request.owner)) handle.open().publish();
      return this.#releaseRange(handle, wanted);
    }
    const { node } = handle.open();
    if (!isReadOnly(node.volume)) await rights.demandOn(node, Right.lock, caller);
    if (lockNames.isUnsettled(handle.open())) await lockNames.settle(handle.file, caller);
    // Turning a write lock into a read lock lets others in, as an unlock does.
    if (!wanted.write && this.#holds(handle, (lock) => lock.owner === request.owner && lock.write))
      handle.open().publish();
    if (!wait || !(await this.#upgrade(handle, wanted, caller)))
      await locks.acquire(handle.open().lockedId, wanted, wait, caller);
    try {
      await this.#moveToLatest(handle, request, caller);
    } catch (error) {
      this.#releaseRange(handle, wanted);
      throw error;
    }
    const { file } = handle;
    file.guarded = [...new Set([...file.guarded, ...spacesGuardedBy(wanted)])];
    // Another thread may have unlocked it during the move.
    this.#endGuards(handle);
    await observed();
  }

  async test(
    handle: Handle,
    request: LockRequest,
    caller: Interruptible | undefined,
  ): Promise<LockRequest | undefined> {
    const found = await this.parts.locks.test(handle.open().lockedId, asHeld(handle, request), caller);
    if (!found) return undefined;
    const { space, start, end, write } = found;
    const { owner, pid } = "owner" in found ? found : { owner: 0n, pid: 0 };
    return { owner, pid, space, start, end, type: write ? "write" : "read" };
  }

  release(handle: Handle, test: Test): void {
    if (!this.#holds(handle, test)) return;
    handle.file.publish();
    this.parts.locks.releaseAll(handle.file.lockedId, test);
    this.#endGuards(handle);
  }

  #releaseRange(handle: Handle, range: HeldLock): void {
    this.parts.locks.releaseRange(handle.file.lockedId, range);
    this.#endGuards(handle);
  }

  #holds({ file }: Handle, test: Test): boolean {
    return this.parts.locks.holds(file.lockedId, test);
  }

  /** A process's `fcntl` locks can be released through a descriptor of another generation. */
  #endGuards(handle: Handle): void {
    // After a merge, its own is not found under its identifier.
    for (const file of [handle.file, ...this.parts.files.of(handle.id)]) {
      const isOwn: Test = ({ through }) => file.handles.has(through as Handle);
      file.guarded = file.guarded.filter((space) =>
        this.#holds(handle, (lock) => isOwn(lock) && spacesGuardedBy(lock).includes(space)),
      );
    }
  }

  /** Returns whether a shared `flock` has become exclusive at once. If it has to wait it is given up, as on a local disk. */
  async #upgrade(handle: Handle, wanted: HeldLock, caller: Interruptible | undefined): Promise<boolean> {
    const isShared: Test = ({ owner, space, write }) => owner === wanted.owner && space === "flock" && !write;
    if (wanted.space !== "flock" || !wanted.write || !this.#holds(handle, isShared)) return false;
    try {
      await this.parts.locks.acquire(handle.file.lockedId, wanted, false, caller);
      return true;
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") throw error;
      this.release(handle, isShared);
      return false;
    }
  }

  async #moveToLatest(
    handle: Handle,
    { space, beforeMove }: LockRequest,
    caller: Interruptible | undefined,
  ): Promise<void> {
    const { files, opener, rights } = this.parts;
    const old = handle.open();
    const stays = (): boolean => old.isChanged || old.guarded.includes(space);
    const id = old.lockedId;
    const shown = stays() || old.unlinked ? undefined : files.show(id);
    if (!shown || !rights.mayRead(old.rival === undefined ? old.node : shown)) return;
    const latest = await opener.open(id, false, "now", caller).catch((error: unknown) => {
      // A file that a colleague turns out to have removed can be locked, as on a local disk.
      if (codeOf(error) !== "ESTALE" || files.show(id)) throw error;
    });
    if (!latest) return;
    if (latest !== old && beforeMove && old.writers > 0) await beforeMove();
    if (latest !== old && !stays()) for (const other of [...old.handles]) other.moveTo(latest);
    files.release(latest, false);
  }
}

function asHeld(through: Handle, { owner, pid, space, start, end, type }: LockRequest): HeldLock {
  return { owner, pid, space, start, end, write: type === "write", through };
}
