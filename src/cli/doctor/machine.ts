/** The checks that need no server. */
import { accessSync, closeSync, constants, existsSync, mkdtempSync, rmdirSync, rmSync, statfsSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { UNLISTED_SOURCE } from "../../fuse/mount-table.js";
import { mountInKernel, prepareMountPoint, unmountFromKernel } from "../../fuse/mounting.js";
import { openSqliteDatabase } from "../../platform/real/database.js";
import { formatBytes } from "../../platform/units.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import { canonicalPath, mountOf } from "../locate.js";
import { failureFrom, type Verdict } from "./finding.js";

/** Below this, a database cannot be relied on to grow. */
const MIN_FREE_BYTES = 64 * 1024 * 1024;
/** The `f_type` of tmpfs and of ramfs. */
const IN_MEMORY = [0x01021994, 0x858458f6];

/** Mounts for a moment, since containers and security modules refuse that although all its parts are there. */
export async function checkFuse(): Promise<Verdict> {
  const mountPoint = canonicalPath(mkdtempSync(join(tmpdir(), "mfs-doctor-")));
  try {
    await prepareMountPoint(mountPoint);
    closeSync(await mountInKernel(mountPoint, { source: UNLISTED_SOURCE }));
    await unmountFromKernel(mountPoint, true);
    return { status: "ok", found: "a trial mount worked" };
  } catch (error) {
    return failureFrom(error);
  } finally {
    rmdirSync(mountPoint);
  }
}

export async function checkSqlite(): Promise<Verdict> {
  const folder = mkdtempSync(join(tmpdir(), "mfs-doctor-"));
  try {
    await openSqliteDatabase(join(folder, "trial.db")).close();
    return { status: "ok", found: `its native module works in Node.js ${process.version}` };
  } catch (error) {
    return failureFrom(error);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

export interface Room {
  /** What the directory may yet take. */
  readonly wantedBytes: number;
  /** What to do if there is less. */
  readonly advice: string;
}

/** `directory` need not exist yet. */
export function checkDisk(directory: string, { wantedBytes, advice }: Room): Verdict {
  if (mountOf(directory)) return { status: "failure", found: "it lies in an MFS mount", advice: "use a local disk" };
  let existing = directory;
  while (!existsSync(existing)) existing = dirname(existing);
  try {
    accessSync(existing, constants.W_OK);
  } catch (error) {
    const found = `${existing} cannot be written (${codeOf(error) ?? messageOf(error)})`;
    return { status: "failure", found, advice: "check its owner and mode, or choose another directory" };
  }
  const { type, bavail, bsize } = statfsSync(existing);
  const freeBytes = bavail * bsize;
  const found = `${formatBytes(freeBytes)} free`;
  if (freeBytes < MIN_FREE_BYTES) return { status: "failure", found: `only ${found}`, advice: "free some space" };
  if (IN_MEMORY.includes(type))
    return { status: "warning", found: `${found}, but in memory, which a restart empties`, advice: "use a disk" };
  if (freeBytes >= wantedBytes) return { status: "ok", found };
  return { status: "warning", found: `${found}, and it may need ${formatBytes(wantedBytes)}`, advice };
}
