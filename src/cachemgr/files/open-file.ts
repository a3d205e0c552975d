import type { Clock, Timer } from "../../platform/clock.js";
import { type Attributes, stamp } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_FILE_BYTES } from "../../protocol/limits.js";
import { type Contents, placementOf } from "../contents/blob.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { Space } from "../contents/space.js";
import type { Interruptible, LockRequest } from "../file-system.js";
import type { Entry } from "../log/entry.js";
import type { Recorder, StoreFields } from "../log/recorder.js";
import type { View } from "../names/view.js";
import type { IdSource } from "../store/id-source.js";
import type { Store } from "../store/store.js";
import type { Table } from "../store/table.js";
import type { Draft } from "./drafts.js";
import type { FileBody } from "./file-body.js";
import type { Handle } from "./handle.js";

/** The kernel's release follows a last `close` by less than this. */
export const RELEASE_MS = 250;
const UNGUARDED = [] as const;

export interface OpenFileParts {
  readonly clock: Clock;
  readonly store: Store;
  readonly cache: ContentCache;
  readonly space: Space;
  readonly ids: IdSource;
  readonly view: View;
  readonly recorder: Recorder;
  readonly drafts: Table<Draft>;
  published(file: OpenFile): void;
}

/** One generation of a file, shared by all the handles that have it open, and the changes that they have made to it. */
export class OpenFile {
  /** Its handles, and the opens and other calls that are at work on it without one. */
  uses = 0;
  writers = 0;
  readonly handles = new Set<Handle>();
  /** This client has removed its last link, so its changes go nowhere. */
  unlinked = false;
  /** This client has moved it to where it may not be changed, so each change has to ask again. */
  isSealed = false;
  /** It was made with `O_EXCL`, so its name is its own. */
  isExclusive = false;
  /** The file that turned out to have the name under which this one was made. Locks are taken on that, and move to it. */
  rival: Id | undefined;
  /** The spaces in which a program holds a lock that should keep all writers out. No other lock of those may move its handles. */
  guarded: readonly LockRequest["space"][] = UNGUARDED;
  /** The times of the changes that are not in the log yet. */
  #changed: { mtimeNs: bigint; ctimeNs: bigint } | undefined;
  /** Data has been written, beyond creating or truncating the file. */
  #written = false;
  /** It has been empty at some time since its last version. */
  #wasEmptied = false;
  /** The last `close` saved this, and nothing has been written since. */
  #closedAtMs: number | undefined;
  /** Calls of `close` that wait for colleagues. */
  #closers = 0;
  #emptyTimer: Timer | undefined;
  #draft: { readonly key: Id; contents?: Contents } | undefined;

  constructor(
    private readonly parts: OpenFileParts,
    /** As last seen while this was the file's current generation. */
    public node: Attributes,
    public generation: number,
    public body: FileBody,
  ) {}

  get id(): Id {
    return this.parts.view.resolve(this.node.id);
  }

  get lockedId(): Id {
    return this.parts.view.resolve(this.rival ?? this.node.id);
  }

  /** The version from which its contents come, or which it last published. */
  get version(): Id {
    return this.node.version;
  }

  get isChanged(): boolean {
    return this.#changed !== undefined && !this.unlinked;
  }

  get isWritten(): boolean {
    return this.isChanged && this.#written;
  }

  /** Its changes keep nothing of its last version. */
  get isRewritten(): boolean {
    return this.isChanged && (this.#wasEmptied || this.node.size === 0);
  }

  /** How long ago its contents were closed, if they have been and are still to be published. */
  get closedAgoMs(): number | undefined {
    if (!this.isChanged || this.#closedAtMs === undefined) return undefined;
    return this.#closers > 0 ? 0 : this.parts.clock.nowMs() - this.#closedAtMs;
  }

  attributes(): Attributes {
    const now = this.unlinked ? undefined : this.parts.view.node(this.id);
    if (now?.version === this.version) this.node = now;
    else if (now) this.node = { ...now, version: this.version, size: this.node.size, mtimeNs: this.node.mtimeNs };
    else if (this.node.links > 0) this.node = { ...this.node, links: 0 };
    if (!this.#changed) return this.node;
    const node = { ...this.node, size: this.body.size, mtimeNs: this.#changed.mtimeNs };
    stamp(node, NONE, this.#changed.ctimeNs);
    return node;
  }

  /** The file has just been created, and has no contents to show anyone until it is closed. */
  markNew(isExclusive: boolean): void {
    this.isExclusive = isExclusive;
    this.#changed = { mtimeNs: this.node.mtimeNs, ctimeNs: this.node.ctimeNs };
    this.#holdName();
  }

  async write(data: Buffer, position: number | "end", caller: Interruptible | undefined): Promise<number> {
    let start = this.#startOf(data, position);
    if (data.length === 0) return start;
    await this.parts.space.retrying(async () => {
      while (!this.body.isWritable(data.length)) await this.body.prepare(data.length, caller);
      start = this.#startOf(data, position);
      this.#touch();
      this.#written = true;
      this.body.write(data, start, this);
    });
    return start;
  }

  /** As `FileBody.copy`. */
  copy(source: OpenFile, start: number, end: number, caller: Interruptible | undefined): Promise<boolean> {
    return this.body.copy(source.body, [start, end], caller, () => {
      this.#touch();
      this.#written = true;
    });
  }

  async truncate(size: number, caller: Interruptible | undefined): Promise<void> {
    if (size > MAX_FILE_BYTES) throw new FsError("EFBIG", "a file has at most 8 TB");
    await this.body.truncate(size, caller, () => {
      this.#touch();
      this.#written ||= size > 0;
      this.#wasEmptied ||= size === 0;
    });
  }

  /** A program has set the mtime, which the coming version must keep. */
  setMtime(mtimeNs: bigint): void {
    this.node = { ...this.node, mtimeNs };
    if (this.#changed) this.#changed.mtimeNs = mtimeNs;
    const { key, contents } = this.#draft ?? {};
    if (key && contents && this.#closedAtMs !== undefined) this.parts.drafts.set(key, this.#draftOf(contents));
  }

  /** Makes the contents safe from the client's death, once the store has committed. */
  flush(): void {
    if (!this.isChanged) return;
    if (this.#closedAtMs === undefined) {
      const { cache, drafts, ids } = this.parts;
      const contents = this.body.freeze();
      const old = this.#draft?.contents;
      const key = this.#draft?.key ?? ids.next();
      const draft = this.#draftOf(contents);
      if (this.#draft) drafts.set(key, draft);
      else drafts.insert(key, draft);
      this.#draft = { key, contents };
      if (old) cache.unpin(old.blob);
      this.#awaitRelease();
    }
  }

  /** The release cannot come until a `close` has returned, however long `wait` makes that. */
  async whileClosing(wait: () => Promise<void>): Promise<void> {
    this.#closers++;
    this.#emptyTimer?.cancel();
    await wait().finally(() => {
      if (--this.#closers === 0 && this.isChanged && this.#closedAtMs !== undefined) this.#awaitRelease();
    });
  }

  /** Puts the contents in the log. */
  publish(): Entry | undefined {
    if (!this.isChanged) return undefined;
    const closed = this.#closedAtMs === undefined ? undefined : this.#draft?.contents;
    const fields = this.#fields();
    const entry = this.parts.recorder.store(fields, closed ? this.parts.cache.retain(closed) : this.body.freeze());
    this.node = { ...this.attributes(), version: entry.id };
    this.#changed = this.#closedAtMs = undefined;
    this.#written = this.#wasEmptied = false;
    this.discardDraft();
    // The journal has a closed file's draft, which a restart would publish.
    if (!closed) this.parts.store.commit();
    this.parts.published(this);
    return entry;
  }

  /**
   * It is about to be renamed over another file. That one stands in for contents that are new from their start, which must then
   * outlive a crash. It must not hide a version on which they build, and that version alone may be only a part of a save.
   */
  willReplace(): void {
    if (!this.isRewritten) this.publish();
    else if (this.#written) this.flush();
  }

  seal(): void {
    this.publish();
    this.isSealed = true;
  }

  discardDraft(): void {
    this.#emptyTimer?.cancel();
    this.#emptyTimer = undefined;
    if (!this.#draft) return;
    this.parts.drafts.delete(this.#draft.key);
    if (this.#draft.contents) this.parts.cache.unpin(this.#draft.contents.blob);
    this.#draft = undefined;
  }

  #awaitRelease(): void {
    const { clock } = this.parts;
    this.#closedAtMs = clock.nowMs();
    this.#emptyTimer?.cancel();
    if (!this.#written) this.#emptyTimer = clock.after(RELEASE_MS, () => this.#withdrawEmptyDraft());
  }

  /** The first close of `cmd > f` finds the file empty. If no release follows it, that was no version of the file. */
  #withdrawEmptyDraft(): void {
    this.discardDraft();
    this.#closedAtMs = undefined;
    if (this.version === NONE) this.#holdName();
    this.parts.store.commit();
  }

  #startOf(data: Buffer, position: number | "end"): number {
    const start = position === "end" ? this.body.size : position;
    if (start + data.length > MAX_FILE_BYTES) throw new FsError("EFBIG", "a file has at most 8 TB");
    return start;
  }

  #holdName(): void {
    this.#draft = { key: this.node.id };
    this.parts.drafts.insert(this.node.id, { node: this.id });
  }

  #touch(): void {
    if (this.#emptyTimer) this.#withdrawEmptyDraft();
    const nowNs = this.parts.clock.wallNs();
    this.#changed = { mtimeNs: nowNs, ctimeNs: nowNs };
    this.#closedAtMs = undefined;
  }

  #draftOf(contents: Contents): Draft {
    return { node: this.id, closed: { fields: this.#fields(), placement: placementOf(contents) } };
  }

  #fields(): StoreFields {
    const { parent, name, mode, uid, gid, mtimeNs, ctimeNs, volume } = this.attributes();
    const home = { directory: this.parts.view.resolve(parent), name, mode, uid, gid };
    return { node: this.id, base: this.version, timeNs: ctimeNs, mtimeNs, home, volume };
  }
}
