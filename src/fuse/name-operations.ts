import { constants } from "node:fs";
import type { NewNode } from "../cachemgr/file-system.js";
import { FsError } from "../protocol/errors.js";
import type { Name } from "../protocol/names.js";
import { Opcode, RENAME_NO_REPLACE } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import { Reply } from "./reply.js";
import type { Request } from "./request.js";
import { Retries } from "./retries.js";

/** Finding, making, moving and removing names. The kernel has applied the caller's umask to every mode. */
export function nameOperations({ fs, nodes, cache, invalidator }: Context): Handlers {
  const repeats = new Retries();

  async function lookup(request: Request): Promise<void> {
    const directory = nodes.get(request.nodeId);
    const name = request.fileName(0);
    nodes.lookupCount++;
    nodes.isEntered = true;
    request.isRepeat = repeats.take(request.thread);
    const cached = directory.children?.get(name)?.node;
    const found = await fs.lookup(directory.id, name, request);
    if ("mode" in found) cache.sendEntry(request, directory, name, found);
    else cache.sendMiss(request, directory, name, found);
    if (cached && cached !== directory.children?.get(name)?.node) repeats.note(request.thread);
  }

  async function make(request: Request, name: Name, node: Omit<NewNode, "uid" | "gid">): Promise<void> {
    const directory = nodes.get(request.nodeId);
    const stat = await fs.make(directory.id, name, { ...node, uid: request.uid, gid: request.gid }, request);
    cache.sendEntry(request, directory, name, stat);
  }

  function symlink(request: Request): Promise<void> {
    const name = request.fileName(0);
    return make(request, name, { mode: constants.S_IFLNK | 0o777, target: request.text(name.length + 1) });
  }

  async function readlink(request: Request): Promise<void> {
    const target = await fs.readlink(nodes.get(request.nodeId).id, request);
    new Reply().text(target).send(request);
  }

  async function link(request: Request): Promise<void> {
    const directory = nodes.get(request.nodeId);
    const node = nodes.get(request.u64(0));
    const name = request.fileName(8);
    const stat = await fs.link(node.id, directory.id, name, request);
    await cache.changedThrough(node);
    const named = stat.generation === node.generation ? node : undefined;
    new Reply().entry(cache.grant(request, directory, name, stat, named)).send(request);
  }

  async function remove(request: Request, operation: "unlink" | "rmdir"): Promise<void> {
    const directory = nodes.get(request.nodeId);
    const name = request.fileName(0);
    request.otherNodeId = directory.children?.get(name)?.node.nodeId ?? 0;
    await fs[operation](directory.id, name, request);
    const removed = nodes.unbind(directory, name);
    if (removed !== undefined) await cache.changedThrough(removed.node);
    request.succeed();
  }

  async function rename(request: Request, flags: number, namesOffset: number): Promise<void> {
    if (flags & ~RENAME_NO_REPLACE) throw new FsError("EINVAL", "only RENAME_NOREPLACE is supported");
    const from = nodes.get(request.nodeId);
    const to = nodes.get(request.u64(0));
    const name = request.fileName(namesOffset);
    const toName = request.fileName(namesOffset + name.length + 1);
    request.otherNodeId = to.nodeId;
    await fs.rename(from.id, name, to.id, toName, { noReplace: flags !== 0 }, request);
    const moved = nodes.unbind(from, name);
    const replaced = nodes.unbind(to, toName);
    // The kernel carries the old name's lifetime over to the new one, out of reach of an invalidation under way.
    if (moved?.isExpired !== false || request.hasMissed(to.id)) invalidator.expire(to, toName);
    if (moved !== undefined) nodes.bind(to, toName, moved.node);
    // Its listing names its old parent.
    if (moved !== undefined && from !== to) moved.node.listedUntilMs = 0;
    if (replaced !== undefined) await cache.changedThrough(replaced.node);
    request.succeed();
  }

  return {
    [Opcode.lookup]: lookup,
    [Opcode.readlink]: readlink,
    [Opcode.symlink]: symlink,
    [Opcode.mknod]: (request) => make(request, request.fileName(16), { mode: request.u32(0), rdev: request.u32(4) }),
    [Opcode.mkdir]: (request) =>
      make(request, request.fileName(8), { mode: constants.S_IFDIR | (request.u32(0) & 0o7777) }),
    [Opcode.link]: link,
    [Opcode.unlink]: (request) => remove(request, "unlink"),
    [Opcode.rmdir]: (request) => remove(request, "rmdir"),
    [Opcode.rename]: (request) => rename(request, 0, 8),
    [Opcode.rename2]: (request) => rename(request, request.u32(8), 16),
  };
}
