import type { Conflict } from "../protocol/attributes.js";
import type { Id } from "../protocol/ids.js";
import type { Invitation } from "../protocol/invitation.js";
import type { Level } from "../protocol/priorities.js";
import type { FileSystem } from "./file-system.js";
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

/** Plain data, fit for JSON. */
export interface ClientStatus {
  readonly server: string;
  readonly user: string;
  readonly deviceName: string;
  readonly link: {
    /** `silent`: a session exists, but the server has not answered lately. */
    readonly state: "connected" | "silent" | "disconnected";
    /** Why the last attempt to connect failed. */
    readonly problem?: string;
    readonly upBytesPerSecond: number;
    readonly downBytesPerSecond: number;
    readonly roundTripMs: number;
  };
  readonly queues: readonly QueueStatus[];
  readonly unsent: { readonly updates: number; readonly bytes: number; readonly oldestAgeMs: number };
  /** Files that programs are still writing, whose changes are not in the log yet. */
  readonly openForWriting: readonly string[];
  readonly refused: readonly RefusedUpdate[];
  readonly cache: { readonly usedBytes: number; readonly limitBytes: number; readonly directory: string };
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
  status(): ClientStatus;
  /**
   * Resolves when all that was closed before the call is committed or refused; refused updates are tried once more. Waits
   * through an outage, until `signal` makes it reject with `EINTR`.
   */
  sync(signal?: AbortSignal): Promise<SyncResult>;
  /** Asks the server where it can, and otherwise gives what was last heard. */
  conflicts(): Promise<ConflictReport[]>;
  /** `both` clears the mark. For a conflict copy, `copy` renames it over the original, and `original` deletes it. */
  settle(id: Id, keep: "copy" | "original" | "both"): Promise<void>;
  /** Returns how many nodes changed their status. Needs the server. */
  share(id: Id, status: "shared" | "unshared" | "auto", recursive: boolean): Promise<number>;
  /** Takes effect at once. */
  configure(settings: Settings): void;
  /** Publishes open files, makes the cache durable and gives up its promises. Does not wait for the log to drain. */
  close(): Promise<void>;
}
