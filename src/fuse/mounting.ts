import { closeSync, constants, openSync } from "node:fs";
import { access, readlink, realpath, stat, statfs, writeFile } from "node:fs/promises";
import { basename, dirname, join, resolve } from "node:path";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { MAX_IO_BYTES } from "./abi.js";
import { Errno } from "./errno.js";
import { findFusermount, mountWithFusermount, runFusermount } from "./fusermount.js";
import { describeErrno, libc } from "./libc.js";
import { FILE_SYSTEM_TYPE, listMounts, SUBTYPE } from "./mount-table.js";
import { within } from "./within.js";

const DEVICE = "/dev/fuse";
const CONNECTIONS = "/sys/fs/fuse/connections";
const MountFlag = { readOnly: 1, noSetId: 2, noDevices: 4, noExec: 8, noAccessTimes: 1024 } as const;
const UnmountFlag = { force: 1, detach: 2, noFollow: 8 } as const;
const MAX_SYMLINKS = 40;
/** A dead mount fails at once, so one that takes this long has a daemon. */
const PROBE_MS = 2000;

export interface KernelMountOptions {
  readonly source: string;
  readonly allowOther?: boolean;
  readonly readOnly?: boolean;
  readonly noExec?: boolean;
}

function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

export function isMounted(mountPoint: string): boolean {
  return listMounts().some((mount) => mount.mountPoint === mountPoint);
}

/** The path as the mount table spells it. Unlike `realpath`, this does not touch what is mounted there. */
export async function canonicalMountPoint(path: string): Promise<string> {
  let current = resolve(path);
  for (let links = 0; links < MAX_SYMLINKS && !isMounted(current); links++) {
    const parent = await realpath(dirname(current)).catch(() => dirname(current));
    current = join(parent, basename(current));
    const target = isMounted(current) ? undefined : await readlink(current).catch(() => undefined);
    if (target === undefined) break;
    current = resolve(parent, target);
  }
  return current;
}

function deviceProblem(error: unknown): SetupError {
  const code = codeOf(error);
  if (code === "ENOENT" || code === "ENODEV" || code === "ENXIO") {
    return new SetupError(`${DEVICE} is missing; run "modprobe fuse", or start the container with --device ${DEVICE}`);
  }
  return new SetupError(`cannot open ${DEVICE} (${code}); ask an administrator for read and write access to it`);
}

/** The kernel caches attributes, but never `statfs`. */
export async function isDead(mountPoint: string): Promise<boolean> {
  let code: string | undefined;
  const probe = statfs(mountPoint).catch((error: unknown) => {
    code = codeOf(error);
  });
  await within(PROBE_MS, probe);
  return code === "ENOTCONN" || code === "ECONNABORTED";
}

/** Checks that a mount at `path` can work, and clears away one of ours whose daemon has died. */
export async function prepareMountPoint(path: string): Promise<void> {
  await access(DEVICE, constants.R_OK | constants.W_OK).catch((error: unknown) => {
    throw deviceProblem(error);
  });
  if (!isRoot()) findFusermount();
  const mountPoint = await canonicalMountPoint(path);
  while (isMounted(mountPoint)) {
    if (!(await isDead(mountPoint))) {
      throw new SetupError(`${path} is already mounted; run "mfs unmount ${path}" first, or choose another directory`);
    }
    await unmountFromKernel(mountPoint, true);
  }
  const found = await stat(mountPoint).catch((error: unknown) => {
    if (codeOf(error) === "ENOENT") throw new SetupError(`${path} does not exist; create the directory first`);
    throw new SetupError(`cannot mount on ${path} (${messageOf(error)}); choose another directory`);
  });
  if (!found.isDirectory()) throw new SetupError(`${path} is not a directory; mount on an empty directory`);
}

function openDevice(): number {
  try {
    return openSync(DEVICE, constants.O_RDWR);
  } catch (error) {
    throw deviceProblem(error);
  }
}

/** Returns the open device, which closes on `exec`. Programs that use the mount wait until it is read. */
export async function mountInKernel(mountPoint: string, options: KernelMountOptions): Promise<number> {
  const common = ["default_permissions", `max_read=${MAX_IO_BYTES}`, ...(options.allowOther ? ["allow_other"] : [])];
  if (!isRoot()) {
    const flags = [options.readOnly ? "ro" : "rw", "nosuid", "nodev", "noatime", ...(options.noExec ? ["noexec"] : [])];
    return mountWithFusermount(mountPoint, [...flags, ...common, `subtype=${SUBTYPE}`, `fsname=${options.source}`]);
  }
  const fd = openDevice();
  const data = [`fd=${fd}`, "rootmode=40000", "user_id=0", `group_id=${process.getgid?.() ?? 0}`, ...common].join(",");
  const flags =
    MountFlag.noSetId |
    MountFlag.noDevices |
    MountFlag.noAccessTimes |
    (options.readOnly ? MountFlag.readOnly : 0) |
    (options.noExec ? MountFlag.noExec : 0);
  const errno = await libc().mount(options.source, mountPoint, FILE_SYSTEM_TYPE, flags, data);
  if (errno === 0) return fd;
  closeSync(fd);
  const step = errno === Errno.EPERM ? "a container needs --cap-add SYS_ADMIN" : "check that it is a directory";
  throw new SetupError(`cannot mount on ${mountPoint} (${describeErrno(errno)}); ${step}`);
}

async function unmountAsRoot(mountPoint: string, lazy: boolean): Promise<string | undefined> {
  const errno = await libc().umount2(mountPoint, UnmountFlag.noFollow | (lazy ? UnmountFlag.detach : 0));
  return errno === 0 ? undefined : describeErrno(errno);
}

export async function unmountFromKernel(mountPoint: string, lazy: boolean): Promise<void> {
  const complaint = await (isRoot()
    ? unmountAsRoot(mountPoint, lazy)
    : runFusermount([lazy ? "-uz" : "-u", "--", mountPoint]));
  if (complaint === undefined || !isMounted(mountPoint)) return;
  if (complaint.includes("resource busy")) {
    throw new SetupError(`${mountPoint} is busy; close the programs that use it, and leave it in every shell`);
  }
  throw new SetupError(`cannot unmount ${mountPoint} (${complaint}); try "fusermount3 -uz ${mountPoint}"`);
}

/** Fails every request on a mount, now and later, whatever its daemon does. It may also unmount it. */
export async function abortConnection(mountPoint: string): Promise<void> {
  const mount = listMounts().findLast((each) => each.mountPoint === mountPoint);
  if (mount === undefined) return;
  if (isRoot()) {
    // The connection is aborted even if the mount is too busy to go.
    await libc().umount2(mountPoint, UnmountFlag.noFollow | UnmountFlag.force);
    return;
  }
  await writeFile(`${CONNECTIONS}/${mount.connection}/abort`, "1").catch((error: unknown) => {
    if (!isMounted(mountPoint)) return;
    throw new SetupError(
      `cannot free the hung mount ${mountPoint} (${codeOf(error)}); run "sudo umount -f ${mountPoint}"`,
    );
  });
}
