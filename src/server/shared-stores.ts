/** Stores that several servers share, and the one file in which a server's own folder remembers them. */
import { z } from "zod";
import { parseNumberKey } from "../platform/database.js";
import { type Disk, readWholeFile, replaceFile } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import { ROOT_VOLUME } from "../protocol/ids.js";
import { EVERYTHING } from "./ledger/view.js";
import type { ChunkStores } from "./stores/chunk-store.js";
import type { MetaStore } from "./stores/meta-store.js";
import { openChunkStores, openMetaStore } from "./stores/open.js";
import { PACKS } from "./tables.js";
import { glimpse } from "./volumes/keyspace.js";

const FILE = "stores.json";
const SAMPLED_PACKS = 10;

export interface Stores {
  readonly meta: MetaStore;
  readonly packs: ChunkStores;
}

/** Neither holds a secret. */
export interface StoreUrls {
  /** `postgres://…` */
  readonly meta: string;
  /** `s3://…`, or the absolute path of a folder. */
  readonly chunks: string;
}

const settingsSchema = z.object({
  meta: z.string(),
  chunks: z.string(),
  server: z.string().min(1),
  dataId: z.string(),
});
type Settings = z.infer<typeof settingsSchema>;

export function readSettings(disk: Disk, directory: string): Settings | undefined {
  const path = `${directory}/${FILE}`;
  if (disk.sizeOf(path) === undefined) return undefined;
  const text = readWholeFile(disk, path).toString();
  try {
    return settingsSchema.parse(JSON.parse(text));
  } catch {
    throw new SetupError(`${path} is damaged; start the server with a new --data folder, and with --meta and --chunks`);
  }
}

export function writeSettings(disk: Disk, directory: string, settings: Settings): Promise<void> {
  return replaceFile(disk, `${directory}/${FILE}`, Buffer.from(`${JSON.stringify(settings, undefined, 2)}\n`));
}

export async function openShared(platform: Platform, urls: StoreUrls): Promise<Stores> {
  const meta = await openMetaStore(platform, urls.meta);
  try {
    return { meta, packs: await openChunkStores(platform, urls.chunks) };
  } catch (error) {
    await meta.close();
    throw error;
  }
}

/**
 * Refuses two stores that do not belong together. New metadata would have every pack reclaimed as garbage, and the wrong
 * packs would have every chunk taken for damaged. `directory` is set for a single server.
 */
export async function checkPacks({ meta, packs }: Stores, hasMetadata: boolean, directory?: string): Promise<void> {
  const chunks = packs.of(ROOT_VOLUME);
  try {
    if (!hasMetadata) {
      if ((await chunks.list()).length === 0) return;
      throw new SetupError(
        directory === undefined
          ? "the chunk store holds file contents that the database knows nothing of; check --meta and --chunks"
          : `${directory} holds file contents but no metadata; restore meta.db from a backup`,
      );
    }
    const known = await glimpse(meta, ROOT_VOLUME).scan(PACKS, EVERYTHING, SAMPLED_PACKS);
    const found = await chunks.read(known.map(([key]) => ({ pack: parseNumberKey(key), offset: 0, length: 1 })));
    if (known.length > 0 && found.every((start) => start === undefined))
      throw new SetupError("the chunk store lacks the file contents that the database lists; check --chunks");
  } finally {
    await chunks.close();
  }
}
