import { MAX_MEDIUM_BYTES } from "../../prefetch/kinds.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Guessing } from "../ahead/guessing.js";
import type { AttributeChanges, FileHandle, Interruptible, LockRequest, Stat } from "../file-system.js";
import type { AttributeEditor } from "../names/attribute-editor.js";
import type { Rights } from "../names/rights.js";
import type { Stats } from "../names/stats.js";
import type { Quotas } from "../quotas.js";
import type { Store } from "../store/store.js";
import type { Completion } from "../writeback/completion.js";
import type { HandleLocks } from "./handle-locks.js";
import type { OpenFile } from "./open-file.js";
import type { OpenFiles } from "./open-files.js";

export interface HandleParts {
  readonly store: Store;
  readonly files: OpenFiles;
  readonly handleLocks: HandleLocks;
  readonly rights: Rights;
  readonly quotas: Quotas;
  readonly stats: Stats;
  readonly editor: AttributeEditor;
  readonly completion: Completion;
  readonly guessing: Guessing;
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

  get file(): OpenFile {
    return this.#file;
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
      const file = this.open();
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
    const end = (position === "end" ? this.open().body.size : position) + data.length;
    if (quotas.isTight(this.open(), end)) await quotas.admit(this.#file, end, caller);
    return this.open().write(data, position, caller);
  }

  async copyFrom(source: FileHandle, position: number, length: number, caller?: Interruptible): Promise<number> {
    if (!this.writable) throw new FsError("EBADF", "the file is not open for writing");
    if (!(#file in source) || this.#file.isSealed) return 0;
    const [from, to] = [source.open(), this.open()];
    const end = Math.min(from.body.size, position + length);
    if (from.node.volume !== to.node.volume || position !== to.body.size || position >= end) return 0;
    const { quotas } = this.parts;
    if (quotas.isTight(to, end)) await quotas.admit(to, end, caller);
    return (await this.open().copy(from, position, end, caller)) ? end - position : 0;
  }

  async setattr(changes: AttributeChanges, caller?: Interruptible): Promise<Stat> {
    if (changes.size !== undefined && this.#file.isSealed) await this.#demandChange(caller);
    if (changes.size && this.#isFirstChange) return this.#changeFirst(() => this.setattr(changes, caller));
    await this.parts.editor.setOpen(this.open(), changes, caller);
    return this.stat();
  }

  async flush(owner?: bigint): Promise<void> {
    const file = this.open();
    if (this.writable) file.flush();
    if (owner !== undefined)
      this.parts.handleLocks.release(this, (lock) => lock.space === "fcntl" && lock.owner === owner);
    if (!this.writable) return;
    await this.parts.completion.recorded();
    await this.parts.completion.closed(file);
  }

  async fsync(): Promise<void> {
    const entry = this.open().publish();
    await this.parts.completion.durable();
    if (entry) await this.parts.completion.logged(entry);
  }

  lock(request: LockRequest, wait: boolean, caller?: Interruptible): Promise<void> {
    this.#hasLocked = true;
    return this.parts.handleLocks.set(this, request, wait, caller);
  }

  testLock(request: LockRequest, caller?: Interruptible): Promise<LockRequest | undefined> {
    return this.parts.handleLocks.test(this, request, caller);
  }

  release(): void {
    if (this.#released) return;
    this.#released = true;
    if (this.#hasLocked) this.parts.handleLocks.release(this, (lock) => lock.through === this);
    this.#leave();
  }

  moveTo(file: OpenFile): void {
    this.parts.files.retain(file, this.writable);
    this.#leave();
    this.#enter(file);
  }

  /** As `file`, for a call that needs the handle to be still open. */
  open(): OpenFile {
    if (this.#released) throw new FsError("EBADF", "the file has been closed");
    return this.#file;
  }

  async #demandChange(caller: Interruptible | undefined): Promise<void> {
    if (!this.open().unlinked) await this.parts.rights.demandChange(this.#file.attributes(), false, caller);
  }

  /** To guessing, a change that keeps some of the contents is a use of them. Unless the file is large, it takes them all. */
  async #changeFirst<T>(change: () => Promise<T>): Promise<T> {
    const { guessing } = this.parts;
    const { id, body } = this.open();
    const takesAll = body.size > 0 && body.size <= MAX_MEDIUM_BYTES;
    const run = (): Promise<T> => (takesAll ? guessing.duringWait(change(), id) : change());
    this.#isFirstChange = false;
    const result = await (this.isUnannounced ? guessing.during(id, run) : run());
    if (takesAll) guessing.readThrough(id);
    return result;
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
