import { guardsContents, type HeldLock } from "../../consistency/client/lock-set.js";
import { MAX_MEDIUM_BYTES } from "../../prefetch/kinds.js";
import { Right } from "../../protocol/access.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly } from "../../protocol/ids.js";
import type { Guessing } from "../ahead/guessing.js";
import type { AttributeChanges, FileHandle, Interruptible, LockRequest, Stat } from "../file-system.js";
import type { AttributeEditor } from "../names/attribute-editor.js";
import type { Rights } from "../names/rights.js";
import type { Stats } from "../names/stats.js";
import type { Quotas } from "../quotas.js";
import type { Store } from "../store/store.js";
import type { Completion } from "../writeback/completion.js";
import type { LockNames } from "./lock-names.js";
import type { Locks } from "./locks.js";
import type { OpenFile } from "./open-file.js";
import type { OpenFiles } from "./open-files.js";
import type { Opener } from "./opener.js";

export interface HandleParts {
  readonly store: Store;
  readonly files: OpenFiles;
  readonly opener: Opener;
  readonly locks: Locks;
  readonly lockNames: LockNames;
  readonly rights: Rights;
  readonly quotas: Quotas;
  readonly stats: Stats;
  readonly editor: AttributeEditor;
  readonly completion: Completion;
  readonly guessing: Guessing;
  /** Resolves when observers have heard of every callback so far. */
  observed(): Promise<void>;
}

export class Handle implements FileHandle {
  #file: OpenFile;
  #released = false;
  #hasLocked = false;
  #readBytes = 0;
  #isFirstChange: boolean;

  /** Takes over one use of `file`. */
  constructor(
    private readonly parts: HandleParts,
    file: OpenFile,
    private readonly writable: boolean,
    /** Guessing has not heard of the open, and will at the first change. */
    private readonly isUnannounced = false,
  ) {
    this.#isFirstChange = file.body.size > 0;
    this.#file = file;
    this.#enter(file);
  }

  get id(): Id {
    return this.#file.id;
  }

  get generation(): number {
    return this.#file.generation;
  }

  stat(): Stat {
    return this.parts.stats.ofOpen(this.#file);
  }

  async read(into: Buffer, position: number, caller?: Interruptible): Promise<number> {
    for (;;) {
      const file = this.#open();
      const count = await this.parts.guessing.duringWait(file.body.read(into, position, caller), file.id);
      if (file !== this.#file) continue;
      this.#readBytes += count;
      this.parts.guessing.read(file.id, [position, position + count]);
      if (this.#readBytes >= file.body.size) this.parts.guessing.readThrough(file.id);
      return count;
    }
  }

  async write(data: Buffer, position: number | "end", caller?: Interruptible): Promise<number> {
    if (!this.writable) throw new FsError("EBADF", "the file is not open for writing");
    const { quotas } = this.parts;
    if (this.#file.isSealed) await this.#demandChange(caller);
    if (this.#isFirstChange) return this.#changeFirst(() => this.write(data, position, caller));
    const end = (position === "end" ? this.#open().body.size : position) + data.length;
    if (quotas.isTight(this.#open(), end)) await quotas.admit(this.#file, end, caller);
    return this.#open().write(data, position, caller);
  }

  async copyFrom(source: FileHandle, position: number, length: number, caller?: Interruptible): Promise<number> {
    if (!this.writable) throw new FsError("EBADF", "the file is not open for writing");
    if (!(#file in source) || this.#file.isSealed) return 0;
    const [from, to] = [source.#open(), this.#open()];
    const end = Math.min(from.body.size, position + length);
    if (from.node.volume !== to.node.volume || position !== to.body.size || position >= end) return 0;
    const { quotas } = this.parts;
    if (quotas.isTight(to, end)) await quotas.admit(to, end, caller);
    return (await this.#open().copy(from, position, end, caller)) ? end - position : 0;
  }

  async setattr(changes: AttributeChanges, caller?: Interruptible): Promise<Stat> {
    if (changes.size !== undefined && this.#file.isSealed) await this.#demandChange(caller);
    if (changes.size && this.#isFirstChange) return this.#changeFirst(() => this.setattr(changes, caller));
    await this.parts.editor.setOpen(this.#open(), changes, caller);
    return this.stat();
  }

  async flush(owner?: bigint): Promise<void> {
    const file = this.#open();
    if (this.writable) file.flush();
    if (owner !== undefined) this.#unlock((lock) => lock.space === "fcntl" && lock.owner === owner);
    if (!this.writable) return;
    await this.parts.completion.recorded();
    await this.parts.completion.closed(file);
  }

  async fsync(): Promise<void> {
    const entry = this.#open().publish();
    await this.parts.completion.durable();
    if (entry) await this.parts.completion.logged(entry);
  }

  async lock(request: LockRequest, wait: boolean, caller?: Interruptible): Promise<void> {
    const { locks, lockNames, observed } = this.parts;
    const wanted = this.#asHeld(request);
    if (request.type === "unlock") {
      if (this.#holds((lock) => lock.owner === request.owner)) this.#open().publish();
      return this.#releaseRange(wanted);
    }
    const { node } = this.#open();
    if (!isReadOnly(node.volume)) await this.parts.rights.demandOn(node, Right.lock, caller);
    if (lockNames.isUnsettled(this.#open())) await lockNames.settle(this.#file, caller);
    // Turning a write lock into a read lock lets others in, as an unlock does.
    if (!wanted.write && this.#holds((lock) => lock.owner === request.owner && lock.write)) this.#open().publish();
    if (!wait || !(await this.#upgrade(wanted, caller)))
      await locks.acquire(this.#open().lockedId, wanted, wait, caller);
    this.#hasLocked = true;
    try {
      if (this.#released) throw new FsError("EBADF", "the file has been closed");
      await this.#moveToLatest(request, caller);
    } catch (error) {
      this.#releaseRange(wanted);
      throw error;
    }
    this.#file.isGuarded ||= guardsContents(wanted);
    await observed();
  }

  async testLock(request: LockRequest, caller?: Interruptible): Promise<LockRequest | undefined> {
    const found = await this.parts.locks.test(this.#open().lockedId, this.#asHeld(request), caller);
    if (!found) return undefined;
    const { space, start, end, write } = found;
    const { owner, pid } = "owner" in found ? found : { owner: 0n, pid: 0 };
    return { owner, pid, space, start, end, type: write ? "write" : "read" };
  }

  release(): void {
    if (this.#released) return;
    this.#released = true;
    if (this.#hasLocked) this.#unlock((lock) => lock.through === this);
    this.#leave();
  }

  #open(): OpenFile {
    if (this.#released) throw new FsError("EBADF", "the file has been closed");
    return this.#file;
  }

  async #demandChange(caller: Interruptible | undefined): Promise<void> {
    if (!this.#open().unlinked) await this.parts.rights.demandChange(this.#file.attributes(), false, caller);
  }

  /** To guessing, a change that keeps some of the contents is a use of them. Unless the file is large, it takes them all. */
  async #changeFirst<T>(change: () => Promise<T>): Promise<T> {
    const { guessing } = this.parts;
    const { id, body } = this.#open();
    const takesAll = body.size > 0 && body.size <= MAX_MEDIUM_BYTES;
    const run = (): Promise<T> => (takesAll ? guessing.duringWait(change(), id) : change());
    this.#isFirstChange = false;
    const result = await (this.isUnannounced ? guessing.during(id, run) : run());
    if (takesAll) guessing.readThrough(id);
    return result;
  }

  #asHeld({ owner, pid, space, start, end, type }: LockRequest): HeldLock {
    return { owner, pid, space, start, end, write: type === "write", through: this };
  }

  /** The next holder must find this one's writes. */
  #unlock(test: (lock: HeldLock) => boolean): void {
    if (!this.#holds(test)) return;
    this.#file.publish();
    this.parts.locks.releaseAll(this.#file.lockedId, test);
    this.#endGuards();
  }

  #releaseRange(range: HeldLock): void {
    this.parts.locks.releaseRange(this.#file.lockedId, range);
    this.#endGuards();
  }

  #holds(test: (lock: HeldLock) => boolean): boolean {
    return this.parts.locks.holds(this.#file.lockedId, test);
  }

  /** A process's `fcntl` locks can be released through a descriptor of another generation. */
  #endGuards(): void {
    for (const file of this.parts.files.of(this.id))
      file.isGuarded &&= this.#holds((lock) => guardsContents(lock) && file.handles.has(lock.through as Handle));
  }

  /** Returns whether a shared `flock` has become exclusive at once. If it has to wait it is given up, as on a local disk. */
  async #upgrade(wanted: HeldLock, caller: Interruptible | undefined): Promise<boolean> {
    const isShared = ({ owner, space, write }: HeldLock): boolean =>
      owner === wanted.owner && space === "flock" && !write;
    if (wanted.space !== "flock" || !wanted.write || !this.#holds(isShared)) return false;
    try {
      await this.parts.locks.acquire(this.#file.lockedId, wanted, false, caller);
      return true;
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") throw error;
      this.#unlock(isShared);
      return false;
    }
  }

  async #moveToLatest({ beforeMove }: LockRequest, caller: Interruptible | undefined): Promise<void> {
    const { files, opener } = this.parts;
    const old = this.#file;
    const stays = (): boolean => old.isChanged || old.isGuarded || old.rival !== undefined;
    if (stays() || old.unlinked || !files.show(old.id) || !this.parts.rights.mayRead(old.node)) return;
    const latest = await opener.open(old.id, false, "now", caller).catch((error: unknown) => {
      // A file that a colleague turns out to have removed can be locked, as on a local disk.
      if (codeOf(error) !== "ESTALE" || files.show(old.id)) throw error;
    });
    if (!latest) return;
    if (latest !== old && beforeMove && old.writers > 0) await beforeMove();
    if (latest !== old && !stays()) {
      for (const handle of [...old.handles]) {
        files.retain(latest, handle.writable);
        handle.#leave();
        handle.#enter(latest);
      }
    }
    files.release(latest, false);
  }

  #enter(file: OpenFile): void {
    this.#file = file;
    file.handles.add(this);
  }

  #leave(): void {
    this.#file.handles.delete(this);
    this.parts.files.release(this.#file, this.writable);
  }
}
