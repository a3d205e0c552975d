/** Every kind of record in the metadata store. `docs/server-data.md` describes them. */
import type { Sharing } from "../consistency/server/index.js";
import type { Address } from "../platform/network.js";
import type { Attributes } from "../protocol/attributes.js";
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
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
  /** The directory in which it was created, which governs it while it has several links. */
  origin: Id;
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

export interface DirectoryState {
  readonly entries: number;
  /** Its rows in `HISTORY`, which hold every name that changed after `historyFrom`. */
  readonly historyRows: number;
  readonly historyFrom: number;
}

export interface VersionRecord {
  readonly volume: number;
  /** When it was committed. 0 while it is being uploaded. */
  readonly change: number;
  /** The files whose history it belongs to. */
  readonly files: readonly Id[];
  /** Its rows in `LISTS`. */
  readonly list: number;
  readonly size: number;
  /** How many files hold it. At 0 it is in `RETIRED`, if committed, and otherwise in `UPLOADS`. */
  readonly holders: number;
}

export interface ChunkRecord extends ChunkLocation {
  readonly size: number;
  /** Its occurrences in `LISTS`. */
  readonly references: number;
  readonly damaged?: boolean;
}

export interface DeviceRecord {
  readonly name: string;
  readonly user: string;
  readonly key: Buffer;
  floor: Id;
  /** The versions named by its last renewal. */
  reading: readonly Id[];
  /** Since 1970. It may have opened, without yet saying so, versions that were replaced from then to `endedMs`. */
  renewedMs: number;
  endedMs: number;
  /** Set while it has a session. */
  ticket?: Buffer;
}

export interface InvitationRecord {
  readonly user: string;
  readonly admin: boolean;
  readonly expiresMs: number;
  /** The device that has used it. */
  readonly device?: number;
}

export interface IdentityRecord {
  readonly dataId: Buffer;
  readonly publicKey: Buffer;
}

/** The key of a table's only row. */
export const ONLY = "";

export const IDENTITY: Table<IdentityRecord> = { tag: "I" };
export const LISTENING: Table<Address> = { tag: "A" };
export const CURRENT_RUN: Table<string> = { tag: "R" };
/** By the name of a run: the change number at which it ended. */
export const ENDED_RUNS: Table<number> = { tag: "E" };
/** The last list number that was given out. */
export const LAST_LIST: Table<number> = { tag: "L", cached: true };
/** By volume. */
export const VOLUMES: Table<{ readonly root: Id; readonly change: number }> = { tag: "V", cached: true };
/** By the hash of the token. Other processes add to it. */
export const INVITATIONS: Table<InvitationRecord> = { tag: "T" };
/** By name. */
export const USERS: Table<{ readonly admin: boolean }> = { tag: "U" };
/** By device. */
export const DEVICES: Table<DeviceRecord> = { tag: "D" };
/** By device: the highest of its identifiers that the server has met. */
export const HIGHEST_IDS: Table<Id> = { tag: "H", cached: true };

/** By node. */
export const NODES: Table<NodeRecord> = { tag: "n", cached: true };
/** By directory and name. */
export const ENTRIES: Table<{ readonly node: Id; readonly change: number }> = { tag: "e", grouped: true };
/** By directory, change number and name. */
export const HISTORY: Table<true> = { tag: "h", grouped: true };
/** By node: deleted directories, as they last were. */
export const TOMBSTONES: Table<NodeRecord> = { tag: "t" };
/** By node: what a merged node stands for in one device's updates. */
export const ALIASES: Table<{ readonly into: Id; readonly device: number }> = { tag: "a" };
/** By node: those that carry a conflict mark. */
export const CONFLICTS: Table<true> = { tag: "f" };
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
/** By list and the offset at which the row ends, so that a scan from any offset starts at the row that holds it. */
export const LISTS: Table<readonly [start: number, chunks: Buffer]> = { tag: "l", grouped: true };
/** By list: those that no version has any longer. */
export const DROPPED_LISTS: Table<true> = { tag: "g" };
/** By hash. */
export const CHUNKS: Table<ChunkRecord> = { tag: "c" };
/** By pack: the bytes of it that are in use. */
export const PACKS: Table<number> = { tag: "p", cached: true };
