import { FsError } from "../protocol/errors.js";
import type { Name } from "../protocol/names.js";
import { Opcode, XattrFlag } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import { Errno } from "./errno.js";
import { MAX_REPLY_BYTES, Reply } from "./reply.js";
import type { Request } from "./request.js";

/** Storing a POSIX access list would promise checks that nobody makes. */
function isSupported(name: Name): boolean {
  return !name.startsWith("system.");
}

/** `ls -l` asks each file for its label until one says that there are none. With SELinux on, the kernel answers instead. */
function absenceOf(name: Name): number {
  return name === "security.selinux" ? Errno.ENOTSUP : Errno.ENODATA;
}

/** A `room` of 0 asks for the size alone. */
function sendSized(request: Request, room: number, data: Buffer): void {
  if (room === 0) new Reply().u32(data.length).u32(0).send(request);
  else if (data.length > Math.min(room, MAX_REPLY_BYTES)) request.fail(Errno.ERANGE);
  else new Reply().bytes(data).send(request);
}

export function xattrOperations({ fs, nodes }: Context): Handlers {
  /** `ls -l` and first writes ask for attributes that are not there, so those answers cost no exception. */
  async function getxattr(request: Request): Promise<void> {
    const room = request.u32(0);
    const name = request.text(8);
    if (!isSupported(name)) return request.fail(Errno.ENOTSUP);
    const value = await fs.getXattr(nodes.get(request.nodeId).id, name, request);
    return value === undefined ? request.fail(absenceOf(name)) : sendSized(request, room, value);
  }

  async function listxattr(request: Request): Promise<void> {
    const room = request.u32(0);
    const names = await fs.listXattrs(nodes.get(request.nodeId).id, request);
    // As on a local disk, only root learns of the trusted ones.
    const visible = names.filter((name) => request.uid === 0 || !name.startsWith("trusted."));
    sendSized(request, room, Buffer.from(visible.map((name) => `${name}\0`).join(""), "latin1"));
  }

  async function setxattr(request: Request): Promise<void> {
    const flags = request.u32(4);
    const name = request.text(8);
    if (!isSupported(name)) throw new FsError("ENOTSUP");
    const value = request.hold(8 + name.length + 1, request.u32(0));
    const how = flags & XattrFlag.create ? "create" : flags & XattrFlag.replace ? "replace" : "any";
    await fs.setXattr(nodes.get(request.nodeId).id, name, value, how, request);
    request.succeed();
  }

  async function removexattr(request: Request): Promise<void> {
    const name = request.text(0);
    if (!isSupported(name)) throw new FsError("ENOTSUP");
    await fs.removeXattr(nodes.get(request.nodeId).id, name, request);
    request.succeed();
  }

  return {
    [Opcode.getxattr]: getxattr,
    [Opcode.listxattr]: listxattr,
    [Opcode.setxattr]: setxattr,
    [Opcode.removexattr]: removexattr,
  };
}
