import { mkdtempSync } from "node:fs";
import { rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import { RealClock } from "../../platform/real/clock.js";
import { codeOf, SetupError } from "../../protocol/errors.js";
import { diskFolder } from "../testbed/disk-folder.js";
import type { Trace } from "../traces/trace.js";
import { type Measures, prepareFolder, type ReplayOptions, replay } from "./index.js";
import { checkDiskRoom } from "./limits.js";

/**
 * Replays in a new folder inside `directory`, which only this user can enter. A trace has no way to make a link or to
 * name a parent, so nothing that was there can be reached. Returns the folder's path too, if it is kept.
 */
export async function replayOnDirectory(
  directory: string,
  trace: Trace,
  options: ReplayOptions & { readonly keep?: boolean } = {},
): Promise<Measures & { readonly keptIn?: string }> {
  let own: string;
  try {
    own = mkdtempSync(join(resolve(directory), "mfs-replay-"));
  } catch (error) {
    throw new SetupError(
      `cannot make a folder in ${directory} (${codeOf(error)}); give --on a folder that you may write to`,
    );
  }
  let keptIn: string | undefined;
  try {
    checkDiskRoom(trace, directory, 1);
    const folder = diskFolder(own);
    await prepareFolder(folder, trace, options);
    const measures = await replay(folder, new RealClock(), trace, options);
    if (options.keep) keptIn = own;
    return { ...measures, keptIn };
  } finally {
    if (keptIn === undefined) await rm(own, { recursive: true, force: true, maxRetries: 3 });
  }
}
