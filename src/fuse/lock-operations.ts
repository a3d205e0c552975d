import type { LockRequest } from "../cachemgr/file-system.js";
import { isWholeFile } from "../consistency/client/lock-set.js";
import { FsError } from "../protocol/errors.js";
import { LOCK_IS_FLOCK, Opcode } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import { Reply } from "./reply.js";
import type { Request } from "./request.js";

/** By their numbers: `F_RDLCK`, `F_WRLCK`, `F_UNLCK`. */
const LOCK_TYPES: readonly LockRequest["type"][] = ["read", "write", "unlock"];
const END_OF_ANY_FILE = 2n ** 63n - 1n;

function lockOf(request: Request): LockRequest {
  const type = LOCK_TYPES[request.u32(32)];
  const start = request.u64(16);
  const end = request.u64(24);
  if (type === undefined || end < start) throw new FsError("EINVAL", "not a lock");
  const space = request.u32(40) & LOCK_IS_FLOCK ? "flock" : "fcntl";
  return { owner: request.bigU64(8), pid: request.u32(36), space, type, start, end };
}

export function lockOperations({ nodes, cache, mappings }: Context): Handlers {
  async function getlk(request: Request): Promise<void> {
    const wanted = lockOf(request);
    const held = await nodes.file(request.u64(0)).handle.testLock(wanted, request);
    const { start, end, type, pid } = held ?? { ...wanted, type: "unlock", pid: 0 };
    const reply = new Reply().u64(start).i64(end >= Number.MAX_SAFE_INTEGER ? END_OF_ANY_FILE : BigInt(end));
    reply.u32(LOCK_TYPES.indexOf(type)).u32(pid).send(request);
  }

  async function setlk(request: Request, wait: boolean): Promise<void> {
    const { node, handle } = nodes.file(request.u64(0));
    const lock = lockOf(request);
    if (lock.space === "fcntl") for (const each of nodes.of(node.id)) each.hasSeenRecordLock = true;
    if (lock.type !== "write") await mappings.beforeUnlock(node);
    const { size } = handle.stat();
    try {
      await handle.lock({ ...lock, beforeMove: () => mappings.collect(node.id) }, wait, request);
    } finally {
      await cache.followHandles(node.id);
    }
    if (lock.type === "write") mappings.locked(node);
    if (lock.type !== "unlock") {
      await cache.freshen(node);
      await cache.showEnd(node, request, isWholeFile(lock) && handle.stat().size > size);
    }
    request.succeed();
  }

  return {
    [Opcode.getlk]: getlk,
    [Opcode.setlk]: (request) => setlk(request, false),
    [Opcode.setlkw]: (request) => setlk(request, true),
  };
}
