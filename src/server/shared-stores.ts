/** Stores that several servers share, and the one file in which a server's own folder remembers them. */
import { z } from "zod";
import { sleep } from "../platform/clock.js";
import { type Disk, readWholeFile, replaceFile } from "../platform/disk.js";
import type { Platform } from "../platform/platform.js";
import { SetupError } from "../protocol/errors.js";
import { ROOT_VOLUME } from "../protocol/ids.js";
import type { IdentityRecord } from "./registry/tables.js";
import type { ChunkStores } from "./stores/chunk-store.js";
import type { MetaStore } from "./stores/meta-store.js";
import { openChunkStores, openMetaStore } from "./stores/open.js";

const FILE = "stores.json";
/** No volume has this number. */
export const STAMP_VOLUME = 0;
const PAIRING_TRIES = 3;
const PAIRING_PAUSE_MS = 100;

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
 * Refuses a chunk store that is not this data's. With another's packs, all would be reclaimed as garbage, and with none,
 * every chunk would be taken for damaged. So the first server leaves the data's identity among them.
 */
export async function pairStores(
  { clock, random }: Platform,
  packs: ChunkStores,
  identity: IdentityRecord,
): Promise<void> {
  for (let triesLeft = identity.isPaired ? 1 : PAIRING_TRIES; ; ) {
    try {
      return await checkOrStamp(packs, identity);
    } catch (error) {
      // Servers that start together for the first time can get in each other's way.
      if (--triesLeft === 0) throw error;
      await sleep(clock, PAIRING_PAUSE_MS * (1 + random.fraction()));
    }
  }
}

async function checkOrStamp(packs: ChunkStores, { dataId, isPaired }: IdentityRecord): Promise<void> {
  const stamps = packs.of(STAMP_VOLUME);
  try {
    const stamp = await stamps.readPack(0);
    if (stamp?.equals(dataId)) return;
    if (stamp) throw new SetupError("the chunk store belongs to another database; check --meta and --chunks");
    if (isPaired) throw new SetupError("the chunk store lacks the contents that the database lists; check --chunks");
    if (await holdsPacks(packs))
      throw new SetupError("the chunk store holds a single server's packs; give an empty one");
    await stamps.writePack(0, dataId);
  } finally {
    await stamps.close();
  }
}

export async function holdsPacks(packs: ChunkStores): Promise<boolean> {
  const chunks = packs.of(ROOT_VOLUME);
  return (await chunks.list().finally(() => chunks.close())).length > 0;
}
