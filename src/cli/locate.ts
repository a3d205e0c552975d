/** Finds mounts in the mount table, never by touching them: a mount may be dead, or waiting for the network. */
import { readlinkSync } from "node:fs";
import { dirname, isAbsolute, join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { listMounts, type MountInfo, UNLISTED_SOURCE } from "../fuse/mount-table.js";
import { SetupError } from "../protocol/errors.js";

const MAX_SYMLINKS = 40;
const PACKAGE_DIRECTORY = fileURLToPath(new URL("../..", import.meta.url));

export interface MountLocation {
  readonly mountPoint: string;
  readonly cacheDirectory: string;
}

/** A mount's source is its cache directory, with all that mount options or the mount table could misread escaped. */
export function sourceOf(cacheDirectory: string): string {
  return cacheDirectory.split("/").map(encodeURIComponent).join("/");
}

function locationOf({ mountPoint, source }: MountInfo): MountLocation {
  try {
    return { mountPoint, cacheDirectory: decodeURIComponent(source) };
  } catch {
    return { mountPoint, cacheDirectory: source };
  }
}

export function allMounts(): MountLocation[] {
  return listMounts()
    .filter(({ source }) => source !== UNLISTED_SOURCE)
    .map(locationOf);
}

export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(join(directory, "/"));
}

function targetOf(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch {
    return undefined;
  }
}

/** An absolute path, with the symbolic links outside `mounts` resolved. It need not exist. */
export function canonicalPath(path: string, mounts: readonly MountLocation[] = allMounts()): string {
  const rest = path.split("/").reverse();
  let current = isAbsolute(path) ? "/" : process.cwd();
  let links = 0;
  for (let name = rest.pop(); name !== undefined; name = rest.pop()) {
    current = join(current, name);
    const target = mounts.some(({ mountPoint }) => isWithin(current, mountPoint)) ? undefined : targetOf(current);
    if (target === undefined) continue;
    if (++links > MAX_SYMLINKS) throw new SetupError(`${path} has a loop of symbolic links; give the real path`);
    rest.push(...target.split("/").reverse());
    current = isAbsolute(target) ? "/" : dirname(current);
  }
  return current;
}

export interface PathLocation extends MountLocation {
  /** From the mount's root. */
  readonly inner: string;
}

/** The mount that holds `path`, if any. */
export function mountOf(path: string, mounts: readonly MountLocation[] = allMounts()): PathLocation | undefined {
  const canonical = canonicalPath(path, mounts);
  // The table is in the order of mounting, and a later mount covers an earlier one.
  const mount = mounts.findLast(({ mountPoint }) => isWithin(canonical, mountPoint));
  return mount && { ...mount, inner: relative(mount.mountPoint, canonical) };
}

export function locate(path: string, mounts: readonly MountLocation[] = allMounts()): PathLocation {
  const mount = mountOf(path, mounts);
  if (!mount) throw new SetupError(`${path} is not in an MFS mount; "mfs status" lists the mounts`);
  return mount;
}

/** A process that touched its own mount would wait for itself for ever. */
export function checkPlaces({ mountPoint, cacheDirectory, recordPath }: MountLocation & { recordPath?: string }): void {
  if (recordPath !== undefined && [mountPoint, cacheDirectory].some((place) => isWithin(recordPath, place)))
    throw new SetupError(`the recording ${recordPath} would lie in the mount or its cache; put it elsewhere`);
  if (isWithin(cacheDirectory, mountPoint) || isWithin(mountPoint, cacheDirectory)) {
    throw new SetupError(`the cache ${cacheDirectory} and the mount point ${mountPoint} overlap; keep them apart`);
  }
  const holder = allMounts().find((mount) => isWithin(cacheDirectory, mount.mountPoint));
  if (holder)
    throw new SetupError(
      `the cache holds this device's key, and ${holder.mountPoint} would share it; use a local disk`,
    );
  if (isWithin(PACKAGE_DIRECTORY, mountPoint)) {
    throw new SetupError(`a mount on ${mountPoint} would hide mfs itself; choose an empty directory`);
  }
}
