import { generateKeyPair, type KeyPair, publicKeyOf } from "../atp/index.js";
import { numberKey } from "../platform/database.js";
import { type Disk, type DiskLock, readWholeFile, replaceFile } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { ROOT_ID, ROOT_VOLUME } from "../protocol/ids.js";
import { SERVER_KEY_BYTES } from "../protocol/invitation.js";
import { Registry } from "./registry/registry.js";
import { CATALOGUE, IDENTITY, type IdentityRecord } from "./registry/tables.js";
import {
  holdsPacks,
  openShared,
  pairStores,
  readSettings,
  type Stores,
  type StoreUrls,
  writeSettings,
} from "./shared-stores.js";
import { DatabaseMetaStore } from "./stores/database-meta-store.js";
import { DiskChunkStores } from "./stores/disk-chunk-store.js";
import { UnavailableError } from "./stores/errors.js";
import type { MetaStore } from "./stores/meta-store.js";
import { openMetaStore } from "./stores/open.js";
import { ONLY } from "./tables.js";

/** Format 1 is a part of format 2. Its servers cannot read common rows. */
export const DATA_FORMAT = 2;
const FORMAT_LINE = /^mfs server data, format (\d+)\n/;
/** What a folder may hold and still count as empty. */
const HARMLESS_NAMES = ["lock", "format.new", "lost+found"];

export interface FolderOptions {
  /** A missing or empty folder gets a new server's data, and an older format becomes the current one. */
  readonly create?: boolean;
  /** Stores that several servers share, or a way to open them. The folder remembers their URLs. */
  readonly stores?: StoreUrls | (() => Promise<Stores>);
}

/** A server's data, locked and open. */
export interface DataFolder extends Stores {
  readonly registry: Registry;
  readonly keys: KeyPair;
  readonly identity: IdentityRecord;
  /** Tells this server from the others that share its stores. Empty for a single server. */
  readonly server: string;
  close(): Promise<void>;
}

/** Whether the folder holds a server's data. Throws if that is in a format that this program cannot read. */
export function holdsServerData(disk: Disk, directory: string): boolean {
  return formatOf(disk, directory) !== undefined;
}

function formatOf(disk: Disk, directory: string): number | undefined {
  const path = `${directory}/format`;
  if (disk.sizeOf(path) === undefined) return undefined;
  const format = FORMAT_LINE.exec(readWholeFile(disk, path).toString("latin1"))?.[1];
  if (format === undefined) throw foreignFolder(directory);
  if (Number(format) > DATA_FORMAT) {
    throw new SetupError(
      `${directory} has data format ${format}, and this MFS reads up to ${DATA_FORMAT}; upgrade MFS`,
    );
  }
  return Number(format);
}

/** Needs no lock. The caller closes `meta`. */
export async function openRegistry(
  platform: Platform,
  directory: string,
): Promise<Pick<DataFolder, "meta" | "registry" | "server">> {
  const settings = readSettings(platform.disk, directory);
  const meta = await (settings ? openMetaStore(platform, settings.meta) : openOwnMetaStore(platform, directory));
  try {
    return { meta, registry: await Registry.load(meta), server: settings?.server ?? "" };
  } catch (error) {
    await meta.close();
    throw error;
  }
}

export async function openDataFolder(
  platform: Platform,
  directory: string,
  options: FolderOptions = {},
): Promise<DataFolder> {
  let lock: DiskLock | undefined;
  let stores: Stores | undefined;
  const close = async (): Promise<void> => {
    await stores?.packs.close();
    await stores?.meta.close();
    lock?.release();
  };
  try {
    lock = await claim(platform.disk, directory, options.create ?? false);
    stores = await openStores(platform, directory, options);
    return { ...(await assemble(platform, directory, options, stores)), close };
  } catch (error) {
    await close();
    throw asSetupError(error, directory);
  }
}

export function asSetupError(error: unknown, directory: string): unknown {
  if (error instanceof UnavailableError) return new SetupError(error.message);
  if (codeOf(error) === undefined) return error;
  return new SetupError(`cannot use ${directory} for a server's data: ${messageOf(error)}; check that folder`);
}

/** A migration's last step, once its folder has switched to the copy. Does nothing in any other case. */
export function completeCopy(registry: Registry, server: string): Promise<void> {
  return registry.change((edit) => {
    const { isIncomplete, awaits, ...identity } = registry.get(IDENTITY, ONLY) ?? {};
    if (isIncomplete && awaits === server) edit.put(IDENTITY, ONLY, identity as IdentityRecord);
  });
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
    if (create && formatOf(disk, directory) !== DATA_FORMAT) {
      await replaceFile(disk, `${directory}/format`, Buffer.from(`mfs server data, format ${DATA_FORMAT}\n`));
    }
  } catch (error) {
    lock.release();
    throw error;
  }
  return lock;
}

async function openStores(platform: Platform, directory: string, { stores }: FolderOptions): Promise<Stores> {
  const { disk, random } = platform;
  const settings = readSettings(disk, directory);
  if (!settings && stores && disk.sizeOf(`${directory}/meta.db`) !== undefined)
    throw new SetupError(`${directory} holds a single server's data; "mfs migrate" copies it into those stores`);
  const shared = stores ?? settings;
  if (shared) return typeof shared === "function" ? shared() : openShared(platform, shared);
  return {
    meta: await openOwnMetaStore(platform, directory),
    packs: new DiskChunkStores(disk, random, `${directory}/packs`),
  };
}

function openOwnMetaStore(platform: Platform, directory: string): Promise<MetaStore> {
  return DatabaseMetaStore.open(platform.openDatabase(`${directory}/meta.db`));
}

async function assemble(
  platform: Platform,
  directory: string,
  { stores: wanted }: FolderOptions,
  stores: Stores,
): Promise<Omit<DataFolder, "close">> {
  const { disk, random } = platform;
  const settings = readSettings(disk, directory);
  const isShared = Boolean(settings ?? wanted);
  const registry = await Registry.load(stores.meta);
  if (settings) await completeCopy(registry, settings.server);
  const known = registry.get(IDENTITY, ONLY);
  if (settings && settings.dataId !== known?.dataId.toString("hex"))
    throw new SetupError(
      `that database does not hold the data that ${directory} has served; check --meta, or give a new --data`,
    );
  if (known?.isIncomplete) throw new SetupError('that database holds an unfinished copy; run "mfs migrate" again');
  // To start afresh here would have every pack reclaimed as garbage.
  if (!known && !isShared && (await holdsPacks(stores.packs)))
    throw new SetupError(`${directory} holds file contents but no metadata; restore meta.db from a backup`);
  const fresh = known ? undefined : generateKeyPair(random);
  if (fresh && !isShared)
    await replaceFile(disk, `${directory}/key`, Buffer.concat([fresh.publicKey, fresh.secretKey]));
  await registry.change((edit) => {
    // Another server may have been quicker.
    if (fresh && !registry.get(IDENTITY, ONLY))
      edit.put(IDENTITY, ONLY, { dataId: random.bytes(16), ...(isShared ? fresh : { publicKey: fresh.publicKey }) });
    if (!registry.get(CATALOGUE, numberKey(ROOT_VOLUME)))
      edit.put(CATALOGUE, numberKey(ROOT_VOLUME), { name: "root", root: ROOT_ID });
  });
  const identity = registry.get(IDENTITY, ONLY) as IdentityRecord;
  if (isShared) await pairStores(platform, stores.packs, identity);
  if (isShared && !identity.isPaired)
    await registry.change((edit) => edit.put(IDENTITY, ONLY, { ...identity, isPaired: true }));
  const server = settings?.server ?? (isShared ? random.bytes(9).toString("base64url") : "");
  if (typeof wanted === "object")
    await writeSettings(disk, directory, { ...wanted, server, dataId: identity.dataId.toString("hex") });
  return { ...stores, registry, identity, keys: keysOf(disk, `${directory}/key`, identity), server };
}

function keysOf(disk: Disk, path: string, { publicKey, secretKey }: IdentityRecord): KeyPair {
  if (secretKey) return { publicKey, secretKey };
  const stored = disk.sizeOf(path) === undefined ? Buffer.alloc(0) : readWholeFile(disk, path);
  const keys = { publicKey: stored.subarray(0, SERVER_KEY_BYTES), secretKey: stored.subarray(SERVER_KEY_BYTES) };
  if (
    keys.secretKey.length !== SERVER_KEY_BYTES ||
    ![keys.publicKey, publicKeyOf(keys.secretKey)].every((key) => key.equals(publicKey))
  ) {
    throw new SetupError(
      `the server's key ${path} is missing or is not the one for this data; restore it from a backup`,
    );
  }
  return keys;
}
