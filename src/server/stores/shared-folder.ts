/**
 * Packs in a folder that several machines mount. Without its mount such a folder is merely empty, so chunks would seem lost
 * and new ones would go to the wrong disk. A marker file tells the difference, and is looked for around every call.
 */
import type { Disk } from "../../platform/disk.js";
import type { Random } from "../../platform/random.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import type { ChunkStore, ChunkStores } from "./chunk-store.js";
import { DiskChunkStores } from "./disk-chunk-store.js";
import { UnavailableError } from "./errors.js";

const MARKER = "mfs-packs";
const UNREACHABLE = ["ETIMEDOUT", "ENOTCONN", "ECONNABORTED", "EHOSTDOWN", "EHOSTUNREACH"];

export async function openSharedFolder(disk: Disk, random: Random, directory: string): Promise<ChunkStores> {
  const marker = `${directory}/${MARKER}`;
  disk.makeDirectory(directory);
  disk.open(marker, "create").close();
  await disk.sync([marker]);

  const unavailable = (error: unknown): Error =>
    new UnavailableError(`the folder ${directory} is unavailable (${messageOf(error)}); check that it is mounted`);
  const checkMounted = (): void => {
    try {
      // NFS would answer a mere `stat` from its cache.
      disk.open(marker, "existing").close();
    } catch (error) {
      throw unavailable(error);
    }
  };
  const whileMounted = async <T>(call: () => Promise<T>): Promise<T> => {
    checkMounted();
    try {
      return await call();
    } catch (error) {
      throw UNREACHABLE.includes(codeOf(error) ?? "") ? unavailable(error) : error;
    } finally {
      checkMounted();
    }
  };
  const watch = (store: ChunkStore): ChunkStore => ({
    append: (chunks) => whileMounted(() => store.append(chunks)),
    read: (locations) => whileMounted(() => store.read(locations)),
    list: () => whileMounted(() => store.list()),
    seal: (pack) => whileMounted(() => store.seal(pack)),
    remove: (pack) => whileMounted(() => store.remove(pack)),
    readPack: (pack) => whileMounted(() => store.readPack(pack)),
    writePack: (pack, bytes) => whileMounted(() => store.writePack(pack, bytes)),
    space: () => whileMounted(() => store.space()),
    close: () => store.close(),
  });
  const stores = new DiskChunkStores(disk, random, directory);
  return {
    of: (volume) => watch(stores.of(volume)),
    destroy: (volume) => whileMounted(() => stores.destroy(volume)),
    close: () => stores.close(),
  };
}
