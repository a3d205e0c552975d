/**
 * What the cache manager offers to the FUSE adapter and to the library. Nodes are named by identifier, and callers
 * resolve paths and check modes. Failures are `FsError`s. A call whose `signal` is aborted while it waits gives `EINTR`.
 */
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { DirectoryEntry, PackedEntries } from "./names/packed-entries.js";

export type { DirectoryEntry, PackedEntries };

/** Read only when a call has to wait, so that a caller can make the signal lazily. */
export interface Interruptible {
  readonly signal?: AbortSignal;
  /** Who calls, where that is known. */
  readonly thread?: number;
  /** A lookup that the kernel makes again within one system call, since the first answer was not what it had cached. */
  readonly isRepeat?: boolean;
}

export interface Stat {
  /** The inode number. */
  readonly id: Id;
  /**
   * Stays the same while this client changes a regular file, and differs once another's version has replaced it. Pages
   * cached under one generation say nothing of another. 0 for other types.
   */
  readonly generation: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
  readonly size: number;
  readonly rdev: number;
  readonly atimeNs: bigint;
  readonly mtimeNs: bigint;
  readonly ctimeNs: bigint;
  /** How long this, and the name under which it was found, may be cached unless an observer is told otherwise. */
  readonly validMs: number;
}

/** A name that does not exist. */
export interface Miss {
  readonly id: 0;
  readonly validMs: number;
}

export interface NewNode {
  /** With its type. */
  readonly mode: number;
  /** The caller's. A set-group-ID directory overrides `gid`. */
  readonly uid: number;
  readonly gid: number;
  readonly rdev?: number;
  readonly target?: Name;
}

export interface AttributeChanges {
  readonly permissions?: number;
  readonly uid?: number;
  readonly gid?: number;
  readonly size?: number;
  readonly atimeNs?: bigint | "now";
  readonly mtimeNs?: bigint | "now";
}

export interface OpenFlags {
  readonly write: boolean;
  readonly truncate?: boolean;
  readonly exclusive?: boolean;
  /** It is for writing alone, as by `touch`, so the contents may never be needed. They are fetched at the first write. */
  readonly mayOnlyTouch?: boolean;
}

export interface DirectoryListing {
  /** In the order of their names. */
  readonly packed: PackedEntries;
  /** The same as an array, which is made at each use. */
  readonly entries: readonly DirectoryEntry[];
  /** How long it holds, unless an observer is told of the directory. */
  readonly validMs: number;
  /** Names that a colleague has only just made or changed. To look one up would mean a wait. */
  readonly unsure?: ReadonlySet<Name> | undefined;
}

export interface LockRequest {
  /** The kernel's lock owner: a process for `fcntl`, an open file for `flock`. */
  readonly owner: bigint;
  readonly pid: number;
  readonly space: "fcntl" | "flock";
  readonly type: "read" | "write" | "unlock";
  readonly start: number;
  /** Inclusive. `Number.MAX_SAFE_INTEGER` is the end of any file. */
  readonly end: number;
  /** Awaited before the lock moves any handle. What is written meanwhile keeps them where they are. */
  readonly beforeMove?: () => Promise<void>;
}

/** One open of a regular file. It keeps reading the generation that it opened, until it takes a lock. */
export interface FileHandle {
  readonly id: Id;
  readonly generation: number;
  /** The attributes of its own generation. Works on a file that has been unlinked. */
  stat(): Stat;
  /** Fills `into` unless the file ends first. Returns the count. */
  read(into: Buffer, position: number, caller?: Interruptible): Promise<number>;
  /**
   * `data` must stay untouched until this settles, and is not kept. `end` is the end as it is after any wait, so appends never
   * overwrite each other. Resolves with the position.
   */
  write(data: Buffer, position: number | "end", caller?: Interruptible): Promise<number>;
  /**
   * Appends up to `length` bytes of another file, from that same position, if this spares fetching them. Returns the count, or 0 if the
   * caller should read and write them.
   */
  copyFrom?(source: FileHandle, position: number, length: number, caller?: Interruptible): Promise<number>;
  setattr(changes: AttributeChanges, caller?: Interruptible): Promise<Stat>;
  /** At each `close`: makes what was written safe from the client's death, and drops `owner`'s `fcntl` locks. */
  flush(owner?: bigint, caller?: Interruptible): Promise<void>;
  /** Publishes what was written, and makes it safe from power loss. */
  fsync(caller?: Interruptible): Promise<void>;
  /**
   * Without `wait`, `EAGAIN` if it collides. Taking a lock moves every handle of this generation to the latest one, so
   * the caller must then compare `generation` and drop the pages that it has cached. They stay if one has unpublished changes,
   * or already holds a lock on all of the contents.
   */
  lock(request: LockRequest, wait: boolean, caller?: Interruptible): Promise<void>;
  /** A lock that `request` would collide with. Another device's has pid 0. */
  testLock(request: LockRequest, caller?: Interruptible): Promise<LockRequest | undefined>;
  /** The last use. Drops the locks taken through it. The last writer's release publishes the version. */
  release(): void;
}

export interface Capacity {
  readonly totalBytes: number;
  readonly freeBytes: number;
}

/** Changes that did not come through this interface's own calls. */
export interface Invalidation {
  /** Their attributes, and perhaps their generation, have changed, or they are gone. */
  readonly nodes: readonly Id[];
  /** Any name in these may have appeared, gone or changed its node. */
  readonly directories: readonly Id[];
}

export interface Observer {
  /** Resolves when nothing that it names can be served from a cache of the observer's. Never rejects. */
  invalidate(what: Invalidation | "everything"): Promise<void>;
}

export interface FileSystem {
  observe(observer: Observer): void;

  lookup(directory: Id, name: Name, caller?: Interruptible): Promise<Stat | Miss>;
  /** `ESTALE` if the node is gone. */
  getattr(id: Id, caller?: Interruptible): Promise<Stat>;
  setattr(id: Id, changes: AttributeChanges, caller?: Interruptible): Promise<Stat>;
  readlink(id: Id, caller?: Interruptible): Promise<Name>;
  /** Every name, without "." and "..". A `lookup` of one of them then needs no network, unless it has changed. */
  list(directory: Id, caller?: Interruptible): Promise<DirectoryListing>;
  /** A program is listing a directory from what the caller has kept. It is a hint for prefetching. */
  noteListing(directory: Id): void;
  /** The directory that holds a directory. The root's is itself. */
  parentOf(directory: Id): Id;

  /** `mkdir`, `symlink` and `mknod`. */
  make(directory: Id, name: Name, node: NewNode, caller?: Interruptible): Promise<Stat>;
  /** Creates a regular file and opens it. Without `exclusive`, a file that has that name is opened instead. */
  create(directory: Id, name: Name, node: NewNode, flags: OpenFlags, caller?: Interruptible): Promise<FileHandle>;
  open(id: Id, flags: OpenFlags, caller?: Interruptible): Promise<FileHandle>;
  link(id: Id, directory: Id, name: Name, caller?: Interruptible): Promise<Stat>;
  unlink(directory: Id, name: Name, caller?: Interruptible): Promise<void>;
  rmdir(directory: Id, name: Name, caller?: Interruptible): Promise<void>;
  rename(
    directory: Id,
    name: Name,
    toDirectory: Id,
    toName: Name,
    flags: { readonly noReplace?: boolean },
    caller?: Interruptible,
  ): Promise<void>;

  /** Undefined if there is none of that name. */
  getXattr(id: Id, name: Name, caller?: Interruptible): Promise<Buffer | undefined>;
  listXattrs(id: Id, caller?: Interruptible): Promise<Name[]>;
  /** `value` is copied. */
  setXattr(id: Id, name: Name, value: Buffer, how: "any" | "create" | "replace", caller?: Interruptible): Promise<void>;
  removeXattr(id: Id, name: Name, caller?: Interruptible): Promise<void>;

  /** Makes every change so far safe from power loss: `fsync` of a directory. */
  fsync(): Promise<void>;
  /** The quota of the volume that a node is in, or else the server's space, as last heard. Never waits. */
  capacity(id?: Id): Capacity;
}
