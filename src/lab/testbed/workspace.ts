/** The temporary folder that holds a real testbed's data, caches and mount points. */
import { lstatSync, mkdirSync, readdirSync, realpathSync } from "node:fs";
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { listMounts } from "../../fuse/mount-table.js";
import { abortConnection, unmountFromKernel } from "../../fuse/mounting.js";
import { codeOf, SetupError } from "../../protocol/errors.js";
import { isOrphaned, ownedName } from "../owner.js";

function mountsIn(workspace: string): string[] {
  return listMounts()
    .map(({ mountPoint }) => mountPoint)
    .filter((mountPoint) => mountPoint.startsWith(`${workspace}/`));
}

/** Fails every call on its mounts, whatever their processes do. */
export async function abortMounts(workspace: string): Promise<void> {
  await Promise.allSettled(mountsIn(workspace).map(abortConnection));
}

export async function removeWorkspace(workspace: string): Promise<void> {
  await Promise.all(mountsIn(workspace).map((mountPoint) => unmountFromKernel(mountPoint, true)));
  await rm(workspace, { recursive: true, force: true, maxRetries: 3 });
}

/** Also removes those of this user's killed runs. */
export async function makeWorkspace(): Promise<string> {
  try {
    const parent = realpathSync(tmpdir());
    for (const name of readdirSync(parent).filter(isOrphaned)) {
      const found = lstatSync(join(parent, name), { throwIfNoEntry: false });
      if (found?.isDirectory() && found.uid === process.geteuid?.())
        await removeWorkspace(join(parent, name)).catch(() => {});
    }
    const workspace = join(parent, ownedName());
    mkdirSync(workspace, { mode: 0o700 });
    return workspace;
  } catch (error) {
    throw new SetupError(`cannot make a folder in ${tmpdir()} (${codeOf(error)}); set TMPDIR to a writable one`);
  }
}
