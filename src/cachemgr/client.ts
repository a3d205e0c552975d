import type { Conflict } from "../protocol/attributes.js";
import type { Id } from "../protocol/ids.js";
import type { Invitation } from "../protocol/invitation.js";
import type { Level } from "../protocol/priorities.js";
import type { Administration } from "./admin/administration.js";
import type { FileSystem } from "./file-system.js";
import type { Monitor } from "./monitor.js";
import type { Activity } from "./session/meter.js";
import type { Settings } from "./settings.js";

export interface ClientOptions {
  readonly invitation: Invitation;
  readonly cacheDirectory: string;
  readonly settings: Settings;
  /** Usually the host's name. */
  readonly deviceName: string;
  /** The mounting user. */
  readonly uid: number;
  readonly gid: number;
}

/** Paths in reports are text, from the root of the mount, without a leading slash. */
export interface RefusedUpdate {
  readonly path: string;
  readonly code: string;
  readonly message: string;
}

export interface ConflictReport {
  readonly id: Id;
  readonly path: string;
  readonly kind: Conflict["kind"];
  readonly deviceName: string;
  readonly time: string;
  /** For a conflict copy, the path of the file that kept the name. */
  readonly original?: string;
}

export interface QueueStatus {
  readonly level: Level;
  /** Updates in the log that will travel at this level, and their contents' size. */
  readonly updates: number;
  readonly unsentBytes: number;
  /** Since the client started. */
  readonly sentBytes: number;
  readonly receivedBytes: number;
}

export interface PinStatus {
  readonly path: string;
  /** Its latest versions are all in the cache. */
  readonly isCurrent: boolean;
  readonly missingFiles: number;
  readonly missingBytes: number;
  readonly problem?: string;
}

/** How much of a file or a tree can be used without the server. The counts leave out what is in unlisted directories. */
export interface Availability {
  /** Safe to take offline: every directory is listed, and every file is cached in the latest version that is known. */
  readonly isComplete: boolean;
  /** It will not be evicted, and is kept current. */
  readonly isPinned: boolean;
  readonly files: number;
  readonly bytes: number;
  readonly cachedFiles: number;
  readonly cachedBytes: number;
  readonly unlistedDirectories: number;
  /** Nodes without a promise, of which the server may have newer versions. */
  readonly unconfirmed: number;
}

export interface GroupReport {
  readonly id: Id;
  readonly name: string;
  readonly members: number;
}

/** Ordered lists of files that are used together. Each call needs the server. */
export interface Groups {
  /** Replaces any group of that name. */
  make(name: string, members: readonly Id[]): Promise<Id>;
  remove(name: string): Promise<void>;
  list(): Promise<GroupReport[]>;
  paths(id: Id): Promise<string[]>;
}

export interface ServerUse {
  readonly address: string;
  /** How many volumes this client has a session with there. */
  readonly volumes: number;
  readonly isSilent: boolean;
}

/** Plain data, fit for JSON. */
export interface ClientStatus {
  /** That of the invitation. */
  readonly server: string;
  /** Every server, as last heard. Empty with a single one. */
  readonly servers: readonly ServerUse[];
  readonly user: string;
  readonly deviceName: string;
  readonly link: {
    /** `silent`: a session exists, but the server has not answered lately. */
    readonly state: "connected" | "silent" | "disconnected";
    /** Why the last attempt to connect failed, or which of its stores a server has lately lacked. */
    readonly problem?: string;
    readonly upBytesPerSecond: number;
    readonly downBytesPerSecond: number;
    readonly roundTripMs: number;
  };
  readonly queues: readonly QueueStatus[];
  readonly activity: Activity;
  readonly unsent: { readonly updates: number; readonly bytes: number; readonly oldestAgeMs: number };
  /** Files that programs are still writing, whose changes are not in the log yet. */
  readonly openForWriting: readonly string[];
  readonly refused: readonly RefusedUpdate[];
  readonly cache: { readonly usedBytes: number; readonly limitBytes: number; readonly directory: string };
  /** Since the client started: opens that found the whole file in the cache, and those that did not. */
  readonly opens: { readonly hits: number; readonly misses: number };
  readonly pins: readonly PinStatus[];
  /** Files that were changed before all of them was cached, and how much is still to come. */
  readonly backfills: readonly { readonly path: string; readonly missingBytes: number }[];
  readonly conflicts: readonly ConflictReport[];
  /** Files served in their last committed version, because their writer did not answer. */
  readonly outstanding: readonly { readonly path: string; readonly writer: string }[];
}

export interface SyncResult {
  /** Empty exactly when the server has everything. */
  readonly refused: readonly RefusedUpdate[];
}

/** A running cache manager. */
export interface Client {
  readonly fs: FileSystem;
  readonly groups: Groups;
  readonly admin: Administration;
  readonly monitor: Monitor;
  status(): ClientStatus;
  /**
   * Resolves when all that was closed before the call is committed or refused; refused updates are tried once more. Waits
   * through an outage, until `signal` makes it reject with `EINTR`.
   */
  sync(signal?: AbortSignal): Promise<SyncResult>;
  /** Gives up the updates that the server has refused, and all that depend on them. Returns how many. */
  discard(): Promise<number>;
  /** Asks the server where it can, and otherwise gives what was last heard. */
  conflicts(): Promise<ConflictReport[]>;
  /** `both` clears the mark. For a conflict copy, `copy` renames it over the original, and `original` deletes it. */
  settle(id: Id, keep: "copy" | "original" | "both"): Promise<void>;
  /** Returns how many nodes changed their status. Needs the server. */
  share(id: Id, status: "shared" | "unshared" | "auto", recursive: boolean): Promise<number>;
  /** Lists a tree, and keeps it in the cache from then on. `ENOSPC`, with the numbers, if it cannot fit. */
  pin(id: Id): Promise<void>;
  /** `EINVAL` unless this very node is pinned. */
  unpin(id: Id): Promise<void>;
  /** From the cache alone. */
  availability(id: Id): Promise<Availability>;
  /** Takes effect at once. */
  configure(settings: Settings): void;
  /** Publishes open files, makes the cache durable and gives up its promises. Does not wait for the log to drain. */
  close(): Promise<void>;
}
