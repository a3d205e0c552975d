import { generateKeyPair, type KeyPair, publicKeyOf } from "../atp/index.js";
import { numberKey } from "../platform/database.js";
import { type Disk, type DiskLock, readWholeFile, replaceFile } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { MOUNTING_USER, S_IFDIR } from "../protocol/attributes.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { NONE, ROOT_ID, ROOT_VOLUME } from "../protocol/ids.js";
import { SERVER_KEY_BYTES } from "../protocol/invitation.js";
import { createdNode } from "../protocol/updates.js";
import { Ledger } from "./ledger/ledger.js";
import type { ChunkStore } from "./stores/chunk-store.js";
import { DatabaseMetaStore } from "./stores/database-meta-store.js";
import { DiskChunkStore } from "./stores/disk-chunk-store.js";
import type { MetaStore } from "./stores/meta-store.js";
import { IDENTITY, type IdentityRecord, NODES, ONLY, VOLUMES } from "./tables.js";
import { EMPTY_DIRECTORY } from "./updates/tree.js";

export const DATA_FORMAT = 1;
const FORMAT_LINE = /^mfs server data, format (\d+)\n/;
/** What a folder may hold and still count as empty. */
const HARMLESS_NAMES = ["lock", "format.new", "lost+found"];

/** A server's data, locked and open. */
export interface DataFolder {
  readonly meta: MetaStore;
  readonly chunks: ChunkStore;
  readonly ledger: Ledger;
  readonly keys: KeyPair;
  readonly identity: IdentityRecord;
  close(): Promise<void>;
}

/** Whether the folder holds a server's data. Throws if that is in a format that this program cannot read. */
export function holdsServerData(disk: Disk, directory: string): boolean {
  const path = `${directory}/format`;
  if (disk.sizeOf(path) === undefined) return false;
  const format = FORMAT_LINE.exec(readWholeFile(disk, path).toString("latin1"))?.[1];
  if (format === undefined) throw foreignFolder(directory);
  if (Number(format) > DATA_FORMAT) {
    throw new SetupError(
      `${directory} has data format ${format}, and this MFS reads up to ${DATA_FORMAT}; upgrade MFS`,
    );
  }
  return true;
}

export function openMetaStore(platform: Platform, directory: string): Promise<MetaStore> {
  return DatabaseMetaStore.open(platform.openDatabase(`${directory}/meta.db`));
}

/** With `create`, a missing or empty folder gets a new server's data. */
export async function openDataFolder(platform: Platform, directory: string, create: boolean): Promise<DataFolder> {
  let lock: DiskLock | undefined;
  let meta: MetaStore | undefined;
  try {
    lock = await claim(platform.disk, directory, create);
    meta = await openMetaStore(platform, directory);
    return await assemble(platform, directory, lock, meta);
  } catch (error) {
    await meta?.close();
    lock?.release();
    throw asSetupError(error, directory);
  }
}

export function asSetupError(error: unknown, directory: string): unknown {
  if (codeOf(error) === undefined) return error;
  return new SetupError(`cannot use ${directory} for a server's data: ${messageOf(error)}; check that folder`);
}

export function noServerData(directory: string): SetupError {
  return new SetupError(`${directory} holds no server's data; check the path, or run "mfs server --data" on it first`);
}

function foreignFolder(directory: string): SetupError {
  return new SetupError(`${directory} is not empty and is not an MFS server's data; choose a new or empty folder`);
}

async function claim(disk: Disk, directory: string, create: boolean): Promise<DiskLock> {
  if (!holdsServerData(disk, directory)) {
    if (!create) throw noServerData(directory);
    disk.makeDirectory(directory);
    if (disk.list(directory).some((name) => !HARMLESS_NAMES.includes(name))) throw foreignFolder(directory);
  }
  const lock = disk.lock(`${directory}/lock`);
  if (!lock) throw new SetupError(`a server is already using ${directory}; stop it first`);
  try {
    if (!holdsServerData(disk, directory)) {
      await replaceFile(disk, `${directory}/format`, Buffer.from(`mfs server data, format ${DATA_FORMAT}\n`));
    }
  } catch (error) {
    lock.release();
    throw error;
  }
  return lock;
}

async function assemble(platform: Platform, directory: string, lock: DiskLock, meta: MetaStore): Promise<DataFolder> {
  const chunks = new DiskChunkStore(platform.disk, platform.random, `${directory}/packs`);
  const ledger = new Ledger(meta);
  const known = await ledger.read((view) => view.get(IDENTITY, ONLY));
  // To start afresh here would have every pack reclaimed as garbage.
  if (!known && (await chunks.list()).length > 0) {
    throw new SetupError(`${directory} holds file contents but no metadata; restore meta.db from a backup`);
  }
  const keys = await loadKeys(platform, `${directory}/key`, known);
  const identity = known ?? (await initialise(platform, ledger, keys));
  const close = async (): Promise<void> => {
    await ledger.close();
    await chunks.close();
    await meta.close();
    lock.release();
  };
  return { meta, chunks, ledger, keys, identity, close };
}

async function loadKeys({ disk, random }: Platform, path: string, known: IdentityRecord | undefined): Promise<KeyPair> {
  if (!known) {
    const keys = generateKeyPair(random);
    await replaceFile(disk, path, Buffer.concat([keys.publicKey, keys.secretKey]));
    return keys;
  }
  const stored = disk.sizeOf(path) === undefined ? Buffer.alloc(0) : readWholeFile(disk, path);
  const keys = { publicKey: stored.subarray(0, SERVER_KEY_BYTES), secretKey: stored.subarray(SERVER_KEY_BYTES) };
  if (
    keys.secretKey.length !== SERVER_KEY_BYTES ||
    ![keys.publicKey, publicKeyOf(keys.secretKey)].every((key) => key.equals(known.publicKey))
  ) {
    throw new SetupError(
      `the server's key ${path} is missing or is not the one for this data; restore it from a backup`,
    );
  }
  return keys;
}

function initialise({ clock, random }: Platform, ledger: Ledger, keys: KeyPair): Promise<IdentityRecord> {
  const owner = { mode: S_IFDIR | 0o755, uid: MOUNTING_USER, gid: MOUNTING_USER };
  const root = createdNode(
    { kind: "create", id: ROOT_ID, timeNs: clock.wallNs(), directory: NONE, name: "", ...owner },
    ROOT_VOLUME,
  );
  const identity = { dataId: random.bytes(16), publicKey: keys.publicKey };
  return ledger.write(async (transaction) => {
    transaction.put(IDENTITY, ONLY, identity);
    transaction.put(VOLUMES, numberKey(ROOT_VOLUME), { root: ROOT_ID, change: 1 });
    const attributes = { ...root, change: 1 };
    transaction.put(NODES, numberKey(ROOT_ID), { attributes, origin: NONE, directory: EMPTY_DIRECTORY });
    return identity;
  });
}
