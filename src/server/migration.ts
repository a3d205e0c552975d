/** Growing up: a single server's data goes into stores that several can share. Its own files stay, and are no longer used. */

import { parseNumberKey } from "../platform/database.js";
import type { Platform } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import { decodeRecord, encodeRecord } from "../protocol/records.js";
import { asSetupError, completeCopy, type DataFolder, openDataFolder } from "./data-folder.js";
import { Registry } from "./registry/registry.js";
import { CATALOGUE, IDENTITY, type IdentityRecord, LISTENING } from "./registry/tables.js";
import { openShared, pairStores, readSettings, type Stores, type StoreUrls, writeSettings } from "./shared-stores.js";
import { copyPacks, copyRows } from "./stores/copy.js";
import type { Guard } from "./stores/meta-store.js";
import { ONLY } from "./tables.js";

export interface MigrationOptions extends StoreUrls {
  readonly dataDirectory: string;
  readonly report?: (step: { readonly text: string; readonly done?: number; readonly total?: number }) => void;
}

export interface MigrationReport {
  readonly volumes: number;
  readonly rows: number;
  readonly packs: number;
  readonly bytes: number;
}

/** The server must be stopped. If this is interrupted, the folder serves as before, and it can be run again. */
export async function migrateServerData(platform: Platform, options: MigrationOptions): Promise<MigrationReport> {
  const { dataDirectory, meta, chunks } = options;
  if (readSettings(platform.disk, dataDirectory))
    throw new SetupError(`${dataDirectory} uses shared stores already; start "mfs server" on it`);
  const folder = await openDataFolder(platform, dataDirectory);
  let target: Stores | undefined;
  try {
    target = await openShared(platform, { meta, chunks });
    const server = platform.random.bytes(9).toString("base64url");
    const settings = { meta, chunks, server, dataId: folder.identity.dataId.toString("hex") };
    return await copy(platform, folder, target, options, server, () =>
      writeSettings(platform.disk, dataDirectory, settings),
    );
  } catch (error) {
    throw asSetupError(error, dataDirectory);
  } finally {
    await target?.packs.close();
    await target?.meta.close();
    await folder.close();
  }
}

async function copy(
  platform: Platform,
  folder: DataFolder,
  target: Stores,
  { report }: MigrationOptions,
  server: string,
  switchOver: () => Promise<void>,
): Promise<MigrationReport> {
  const key = IDENTITY.tag + ONLY;
  const identity = { ...folder.identity, secretKey: folder.keys.secretKey };
  const found = await target.meta.get(key);
  const earlier = found && (decodeRecord(found) as IdentityRecord);
  if (
    earlier
      ? !(earlier.isIncomplete && earlier.dataId.equals(identity.dataId))
      : (await target.meta.scan("", "\xff", 1)).length > 0
  )
    throw new SetupError("that database already holds a server's data; give an empty one");
  await pairStores(platform, target.packs, identity);
  // While this row says so, no server starts on what has been copied so far.
  const unfinished = encodeRecord({ ...identity, isIncomplete: true });
  await target.meta.commit([[key, unfinished]], [[key, found]]);
  const guards: Guard[] = [[key, unfinished]];

  const totals = { volumes: 0, packs: 0, bytes: 0 };
  for (const [number, { name, releases, removed }] of folder.registry.all(CATALOGUE)) {
    if (releases || removed) continue;
    const copied = await copyPacks(folder.packs, target.packs, parseNumberKey(number), {
      onProgress: ({ bytes, totalBytes }) =>
        report?.({ text: `copying the contents of ${name}`, done: bytes, total: totalBytes }),
    });
    totals.volumes++;
    totals.packs += copied.packs;
    totals.bytes += copied.bytes;
  }
  const { rows } = await copyRows(folder.meta, target.meta, {
    guards,
    replace: true,
    skips: (other) => other === key,
    onProgress: (progress) => report?.({ text: `copying metadata, ${progress.rows} rows so far` }),
  });
  const registry = await Registry.load(target.meta);
  await registry.change((edit) => {
    const listening = registry.get(LISTENING, "");
    if (listening) edit.put(LISTENING, server, listening);
    edit.put(IDENTITY, ONLY, { ...identity, isPaired: true, isIncomplete: true, awaits: server });
  }, guards);
  await switchOver();
  await completeCopy(registry, server);
  return { ...totals, rows };
}
