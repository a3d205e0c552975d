/** Traces carry no data. What a replay writes is random, so that neither compression nor deltas flatter MFS. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { codeOf } from "../../protocol/errors.js";
import type { Folder, FolderFile } from "../testbed/testbed.js";
import { joinPath } from "../traces/event.js";

/** A longer read or write is made in parts. */
export const PART_BYTES = 1024 * 1024;

export async function writeRandom(
  file: FolderFile,
  offset: number,
  length: number,
  random: SeededRandom,
): Promise<void> {
  for (let done = 0; done < length; done += PART_BYTES)
    await file.write(random.bytes(Math.min(PART_BYTES, length - done)), offset + done);
}

/** What follows the first `dataBytes` is a hole. */
export async function makeFile(
  folder: Folder,
  path: string,
  size: number,
  dataBytes: number,
  random: SeededRandom,
): Promise<void> {
  const file = await folder.open(path, "wx");
  try {
    await writeRandom(file, 0, dataBytes, random);
    if (size > dataBytes) await file.truncate(size);
  } finally {
    await file.close();
  }
}

/** Does nothing if nothing is there. */
export async function deleteTree(folder: Folder, path: string): Promise<void> {
  const stat = await folder
    .stat(path)
    .catch((error: unknown) => (isAbsence(codeOf(error)) ? undefined : Promise.reject(error)));
  if (!stat) return;
  if (!stat.isDirectory()) return folder.unlink(path);
  for (const name of await folder.readdir(path)) await deleteTree(folder, joinPath(path, name));
  await folder.rmdir(path);
}

/** Windows has one status for both. */
export function isAbsence(code: string | undefined): boolean {
  return code === "ENOENT" || code === "ENOTDIR";
}
