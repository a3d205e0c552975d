/** The records that all volumes and all servers share. `docs/server-data.md` describes them. */
import type { Address } from "../../platform/network.js";
import type { AccessList } from "../../protocol/access.js";
import type { Mount } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { Table } from "../ledger/view.js";

export interface IdentityRecord {
  readonly dataId: Buffer;
  readonly publicKey: Buffer;
  /** Only in a store that several servers share. A single server has it in a file. */
  readonly secretKey?: Buffer;
  /** The shared chunk store has `dataId` in it. */
  readonly isPaired?: boolean;
  /** The rest is still being copied from a single server. */
  readonly isIncomplete?: boolean;
  /** With `isIncomplete`: all has been copied, and counts once a folder has settings with this key for its server. */
  readonly awaits?: string;
}

export interface DeviceRecord {
  readonly name: string;
  readonly user: string;
  readonly key: Buffer;
  readonly revoked?: boolean;
}

export interface InvitationRecord {
  readonly user: string;
  readonly admin: boolean;
  readonly expiresMs: number;
  /** The device that has used it. */
  readonly device?: number;
}

export interface Release extends Mount {
  /** The volume and snapshot that it was made from. */
  readonly label: string;
}

export interface VolumeRecord {
  readonly name: string;
  readonly root: Id;
  /** The access list with which its root begins. */
  readonly access?: AccessList;
  /** Of the call that made it. */
  readonly nonce?: string;
  /** Its mount point. It is attached only while that node exists. */
  readonly point?: { readonly volume: number; readonly node: Id };
  /** Set for a read-only volume, which stores nothing of its own. The current one is last. */
  readonly releases?: readonly Release[];
  /** Its data is being deleted. */
  readonly removed?: boolean;
  /** It was removed as an empty volume, and comes back if a commit has filled it before its server closed it. */
  readonly unlessFilled?: boolean;
}

export interface LeaseRecord {
  readonly server: string;
  /** Grows whenever the volume changes hands or is opened. A commit holds only if its server's number is still this. */
  readonly fence: number;
  /** Its last server has ended its sessions, and lives on. */
  readonly isHandedOver: boolean;
}

export const IDENTITY: Table<IdentityRecord> = { tag: "I" };
/** By the key that a server has in its own settings, or "": where it listens, or last did. */
export const LISTENING: Table<Address> = { tag: "A" };
/** By the hash of the token. */
export const INVITATIONS: Table<InvitationRecord> = { tag: "T" };
/** By name. */
export const USERS: Table<{ readonly admin: boolean }> = { tag: "U" };
/** By name: the users and teams in it. */
export const TEAMS: Table<readonly string[]> = { tag: "M" };
/** By device. */
export const DEVICES: Table<DeviceRecord> = { tag: "D" };
/** By volume. */
export const CATALOGUE: Table<VolumeRecord> = { tag: "W" };
/** By kind: the first number that has not been given out. */
export const COUNTERS: Table<number> = { tag: "X" };
/** By address. */
export const SERVERS: Table<true> = { tag: "S" };
/** By volume. */
export const LEASES: Table<LeaseRecord> = { tag: "F" };

export const REGISTRY_TABLES: readonly Table<unknown>[] = [
  IDENTITY,
  LISTENING,
  INVITATIONS,
  USERS,
  TEAMS,
  DEVICES,
  CATALOGUE,
  COUNTERS,
  SERVERS,
  LEASES,
];

/** The number of changes that the tables above have had. */
export const REVISION_KEY = "Q";
/** With a revision: what that change wrote. */
export const JOURNAL_TAG = "J";
/** With a server's address: a value that it changes every second. */
export const HEARTBEAT_TAG = "B";
