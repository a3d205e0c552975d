import { closeSync, fdatasync, fsync, openSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { promisify } from "node:util";
import { hasCode } from "../system-error.js";

export const syncData: (fd: number) => Promise<void> = promisify(fdatasync);
export const syncAll: (fd: number) => Promise<void> = promisify(fsync);

/** Opens `path` for `sync`. A missing one is passed over. */
export async function syncPath(path: string, sync: (fd: number) => Promise<void>): Promise<void> {
  let fd: number;
  try {
    fd = openSync(path, "r");
  } catch (error) {
    if (hasCode(error, "ENOENT")) return;
    throw error;
  }
  try {
    await sync(fd);
  } finally {
    closeSync(fd);
  }
}

/** Makes the names that lead to `path` durable, as far up as we could have made them. */
export async function syncAncestors(path: string): Promise<void> {
  for (let at = resolve(path); at !== dirname(at); at = dirname(at)) {
    try {
      await syncPath(dirname(at), syncAll);
    } catch (error) {
      if (hasCode(error, "EACCES", "EPERM", "EINVAL", "EROFS")) return;
      throw error;
    }
  }
}
