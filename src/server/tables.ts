/** Every kind of record that a volume has in the metadata store. `docs/server-data.md` describes them. */
import type { Sharing } from "../consistency/server/index.js";
import type { AccessList } from "../protocol/access.js";
import type { Attributes } from "../protocol/attributes.js";
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Stall } from "../protocol/services.js";
import type { Outcome } from "../protocol/updates.js";
import type { Table } from "./ledger/view.js";
import type { ChunkLocation } from "./stores/chunk-store.js";

/** A name in a directory. */
export type Place = readonly [directory: Id, name: Name];

/** A committed version, as a file holds it. */
export interface Content {
  readonly version: Id;
  readonly size: number;
  readonly digest: Buffer;
  /** Other versions that had the same contents, and so count as this one in an update's `seen`. */
  readonly equals?: readonly Id[];
}

export interface NodeRecord {
  attributes: Attributes;
  /** The user who gave it its further links, or "" if several did. */
  linker?: string;
  /** Another device than its maker brought it back, and so chose where it lies. */
  isRevived?: boolean;
  sharing?: Sharing;
  /** A regular file's own contents. */
  content?: Content;
  /** A replaced file's contents, which are shown instead until the store `awaits`, or a later one, commits. */
  standIn?: Content & { readonly awaits: Id };
  /** Its links other than the one in `attributes`. */
  otherLinks?: readonly Place[];
  /** Links that were lately removed while others remained. */
  unlinked?: readonly Place[];
  /** The file whose stores were diverted to this conflict copy. */
  copyOf?: Id;
  /** Files that were displaced from this one's name, and may yet turn out to equal it. */
  rivals?: readonly Id[];
  directory?: DirectoryState;
  /** Its place in the order of the group in `attributes`. */
  groupPosition?: number;
}

export function heldVersions(node: NodeRecord | undefined): Id[] {
  const versions = node?.content ? [node.content.version] : [];
  if (node?.standIn) versions.push(node.standIn.version);
  return versions;
}

export interface EntryRecord {
  readonly node: Id;
  readonly change: number;
}

/** What a row has been: each value with the change numbers from which, and before which, it held. */
export type Past<Value> = readonly (readonly [from: number, until: number, value: Value])[];

export interface VolumeState {
  readonly root: Id;
  readonly change: number;
  /** Its regular files, and their sizes. */
  readonly files: number;
  readonly usedBytes: number;
  /** The sum of `namesOf`. In a volume that began without it, it counts on from `files`. */
  readonly names?: number;
  readonly quotaBytes?: number;
  /** A `create` may have been refused: some directory has had a list of its own, or the names have been at their limit. */
  readonly isRestricted: boolean;
  readonly snapshots: number;
  readonly lastSnapshot: number;
  /** The change number of the newest snapshot, or 0. */
  readonly frozenAt: number;
  /** The rows in `REPRIEVES`, if there are any, and the sizes of their files. */
  readonly reprieved?: readonly [files: number, bytes: number];
  readonly keepDaily?: number;
  /** The change that took the last daily snapshot. */
  readonly dailyAt?: number;
  /** The change that last dropped a snapshot, until what only that showed has been freed. */
  readonly sweepDueFrom?: number;
  /** Until a restore has finished or been undone: its last dump, and the root's list and the quota from before it. */
  readonly restore?: { readonly dump: string; readonly access: AccessList; readonly quotaBytes?: number };
}

/** A file as it was when it was deleted, and that time. It holds its version. */
export interface Reprieve {
  readonly node: { readonly attributes: Attributes; readonly content: Content };
  readonly timeMs: number;
}

export interface SnapshotRecord {
  /** Its number as a read-only volume. */
  readonly volume: number;
  readonly purpose: "manual" | "daily" | "release" | "backup";
  /** In `.snapshots`. */
  readonly name?: string;
  /** Of the call that made it. */
  readonly nonce?: string;
  readonly timeMs: number;
  readonly change: number;
  readonly bytes: number;
  /** See `Renumbering`. */
  readonly firstId: Id;
  readonly counts: readonly (readonly [device: number, count: number])[];
}

export interface DirectoryState {
  readonly entries: number;
  /** Its rows in `HISTORY`, which hold every name that changed after `historyFrom`. */
  readonly historyRows: number;
  readonly historyFrom: number;
}

export interface VersionRecord {
  /** When it was committed. 0 while it is being uploaded. */
  readonly change: number;
  /** The files whose history it belongs to. */
  readonly files: readonly Id[];
  /** Its rows in `LISTS`. */
  readonly list: number;
  readonly size: number;
  /** The directory that governed the last file to let go of it. */
  readonly governor?: Id;
  /** How many files, present or past, hold it. At 0 it is in `RETIRED`, if committed, and otherwise in `UPLOADS`. */
  readonly holders: number;
}

export interface ChunkRecord extends ChunkLocation {
  readonly size: number;
  /** Its occurrences in `LISTS` and `COMMON_ROWS`. */
  readonly references: number;
  /** Of its stored bytes, which matched its hash when they arrived. Without it, a read checks the hash. */
  readonly crc?: number;
  readonly damaged?: boolean;
  /** It has yet to be deflated, which its sender had no time for. */
  readonly deferred?: boolean;
}

/** What a volume knows of a device that has used it. */
export interface Presence {
  floor: Id;
  /** What was to replace the files that it deleted before this has arrived. */
  drainedTo?: Id;
  stalled?: Stall | undefined;
  /** The versions named by its last renewal. */
  reading: readonly Id[];
  /** Since 1970. It may have opened, without yet saying so, versions that were replaced from then to `endedMs`. */
  renewedMs: number;
  endedMs: number;
  /** Set while it has a session. */
  ticket?: Buffer;
}

/** The key of a table's only row. */
export const ONLY = "";

export const CURRENT_RUN: Table<string> = { tag: "R" };
/** By the name of a run: the change number at which it ended. */
export const ENDED_RUNS: Table<number> = { tag: "E" };
/** The last list number that was given out. */
export const LAST_LIST: Table<number> = { tag: "L", cached: true };
/** By the volume's own number. */
export const STATE: Table<VolumeState> = { tag: "V", cached: true };
/** By their numbers as volumes. */
export const SNAPSHOTS: Table<SnapshotRecord> = { tag: "Z" };
/** By device. */
export const PRESENCES: Table<Presence> = { tag: "P" };
/** By device: the highest of its identifiers that the server has met. */
export const HIGHEST_IDS: Table<Id> = { tag: "H", cached: true };

/** By node. */
export const NODES: Table<NodeRecord> = { tag: "n", cached: true };
/** By directory and name. */
export const ENTRIES: Table<EntryRecord> = { tag: "e", grouped: true };
/** By the same keys as those two: what snapshots show and the present does not. */
export const PAST_NODES: Table<Past<NodeRecord>> = { tag: "x" };
export const PAST_ENTRIES: Table<Past<EntryRecord>> = { tag: "y", grouped: true };
/** By directory, change number and name. */
export const HISTORY: Table<true> = { tag: "h", grouped: true };
/** By node: deleted directories, as they last were. */
export const TOMBSTONES: Table<NodeRecord> = { tag: "t" };
/** By node: what a merged node stands for in one device's updates. */
export const ALIASES: Table<{ readonly into: Id; readonly device: number }> = { tag: "a" };
/** By node: those that carry a conflict mark. */
export const CONFLICTS: Table<true> = { tag: "f" };
/** By the update that deleted each. */
export const REPRIEVES: Table<Reprieve> = { tag: "w" };
/** By update. */
export const OUTCOMES: Table<Outcome> = { tag: "o" };

/** The last group identifier that was given out, and how many groups there are. */
export const GROUP_TOTALS: Table<{ readonly last: Id; readonly count: number }> = { tag: "C" };
/** By group. */
export const GROUPS: Table<{ readonly volume: number; readonly name: Name }> = { tag: "G" };
/** By volume and name: the group. */
export const GROUP_NAMES: Table<Id> = { tag: "N", grouped: true };
/** By group and position: the node. */
export const MEMBERS: Table<Id> = { tag: "m", grouped: true };

/** By version. */
export const VERSIONS: Table<VersionRecord> = { tag: "v", cached: true };
/** By version: those that are not committed. */
export const UPLOADS: Table<true> = { tag: "u" };
/** By time and version: those that no file holds any longer. */
export const RETIRED: Table<true> = { tag: "r" };
/** In place of its chunks, a row may have their key in `COMMON_ROWS`. */
export type StoredRow = readonly [start: number, chunks: Buffer | string];
/** By list and the offset at which the row ends, so that a scan from any offset starts at the row that holds it. */
export const LISTS: Table<StoredRow> = { tag: "l", grouped: true };
/** By their hash: the chunks of rows that several lists have, or had. */
export const COMMON_ROWS: Table<Buffer> = { tag: "s" };
/** By the same hash: how many rows of `LISTS` name it. */
export const ROW_USES: Table<number> = { tag: "k" };
/** By list: those that no version has any longer. */
export const DROPPED_LISTS: Table<true> = { tag: "g" };
/** By hash. */
export const CHUNKS: Table<ChunkRecord> = { tag: "c", remembersAbsence: true };
/** By hash: the chunks that are known to be damaged. */
export const DAMAGED: Table<true> = { tag: "b" };
/** By pack: the bytes of it that are in use. */
export const PACKS: Table<number> = { tag: "p", cached: true };
/** By pack: how many of those bytes belong to deferred chunks. */
export const DEFERRED: Table<number> = { tag: "d", cached: true };
