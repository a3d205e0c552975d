/** Mounting and unmounting for ordinary users, through the set-user-ID program that comes with FUSE. */
import { spawn } from "node:child_process";
import { accessSync, constants } from "node:fs";
import { delimiter, join } from "node:path";
import { SetupError } from "../protocol/errors.js";
import { describeErrno, libc } from "./libc.js";

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_CLOEXEC = 0o2000000;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG_DONTWAIT = 0x40;
const MSG_CMSG_CLOEXEC = 0x40000000;
/** A control message starts with its length, which is a `size_t`. */
const SIZE_BYTES = process.arch === "arm" || process.arch === "ia32" ? 4 : 8;

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

export function findFusermount(): string {
  const directories = (process.env.PATH ?? "/usr/bin:/bin").split(delimiter).filter((directory) => directory !== "");
  const path = directories.map((directory) => join(directory, "fusermount3")).find(isExecutable);
  if (path === undefined) throw new SetupError("fusermount3 is not installed; install the fuse3 package");
  return path;
}

/** Resolves with its complaint, on one line, if it fails. It sends the device over `socket`. */
export function runFusermount(parameters: readonly string[], socket?: number): Promise<string | undefined> {
  const child = spawn(findFusermount(), parameters, {
    stdio: ["ignore", "ignore", "pipe", socket ?? "ignore"],
    env: { ...process.env, LC_ALL: "C", _FUSE_COMMFD: "3" },
  });
  let complaint = "";
  child.stderr?.setEncoding("utf8").on("data", (text: string) => {
    complaint += text;
  });
  return new Promise((resolve) => {
    child.on("error", (error) => resolve(error.message));
    child.on("close", (status) => {
      resolve(status === 0 ? undefined : complaint.trim().replaceAll("\n", "; ") || "fusermount3 failed");
    });
  });
}

function receiveDescriptor(socket: number): number {
  const control = Buffer.alloc(64);
  const vectors = { base: Buffer.alloc(1), length: 1 };
  const message = { name: null, nameLength: 0, vectors, vectorCount: 1, control, controlLength: 64, flags: 0 };
  const received = libc().recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  const isRights = control.readInt32LE(SIZE_BYTES) === SOL_SOCKET && control.readInt32LE(SIZE_BYTES + 4) === SCM_RIGHTS;
  if (received <= 0 || !isRights) throw new SetupError("fusermount3 did not hand over /dev/fuse; reinstall fuse3");
  return control.readInt32LE(SIZE_BYTES + 8);
}

/** Returns the open device. */
export async function mountWithFusermount(mountPoint: string, options: readonly string[]): Promise<number> {
  const sockets = new Int32Array(2);
  if (libc().socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) !== 0) {
    throw new SetupError(`cannot make a socket for fusermount3: ${describeErrno(libc().errno())}`);
  }
  const [ours = -1, theirs = -1] = sockets;
  try {
    const list = options.map((option) => option.replace(/[\\,]/g, "\\$&")).join(",");
    const complaint = await runFusermount(["-o", list, "--", mountPoint], theirs);
    if (complaint === undefined) return receiveDescriptor(ours);
    if (complaint.includes("user_allow_other")) {
      throw new SetupError("--allow-other is not permitted here; add the line user_allow_other to /etc/fuse.conf");
    }
    throw new SetupError(`cannot mount on ${mountPoint} (${complaint}); choose a directory that you own`);
  } finally {
    libc().close(ours);
    libc().close(theirs);
  }
}
