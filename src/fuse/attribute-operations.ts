import type { AttributeChanges, FileHandle, Stat } from "../cachemgr/file-system.js";
import { codeOf } from "../protocol/errors.js";
import { MAX_NAME_BYTES } from "../protocol/limits.js";
import { GETATTR_HAS_HANDLE, Opcode, SetattrFlag } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import type { KernelNode } from "./nodes.js";
import { BLOCK_BYTES, NS_PER_SECOND, Reply } from "./reply.js";
import type { Request } from "./request.js";
import { withoutSetId } from "./set-id.js";

const MAX_TIME_NS = 2n ** 63n - 1n;

type Changes = { -readonly [Key in keyof AttributeChanges]: AttributeChanges[Key] };

/** A time that 64 bits of nanoseconds cannot hold is clamped, as it is on a local disk. */
function timeAt(request: Request, secondsOffset: number, nanosecondsOffset: number): bigint {
  const seconds = BigInt.asIntN(64, request.bigU64(secondsOffset));
  const timeNs = seconds * NS_PER_SECOND + BigInt(request.u32(nanosecondsOffset));
  if (timeNs > MAX_TIME_NS) return MAX_TIME_NS;
  return timeNs < -MAX_TIME_NS ? -MAX_TIME_NS : timeNs;
}

function changesOf(request: Request, valid: number): Changes {
  const changes: Changes = {};
  if (valid & SetattrFlag.mode) changes.permissions = request.u32(68) & 0o7777;
  if (valid & SetattrFlag.uid) changes.uid = request.u32(76);
  if (valid & SetattrFlag.gid) changes.gid = request.u32(80);
  if (valid & SetattrFlag.size) changes.size = request.u64(16);
  if (valid & SetattrFlag.atime) changes.atimeNs = valid & SetattrFlag.atimeNow ? "now" : timeAt(request, 32, 56);
  if (valid & SetattrFlag.mtime) changes.mtimeNs = valid & SetattrFlag.mtimeNow ? "now" : timeAt(request, 40, 60);
  return changes;
}

export function attributeOperations({ fs, nodes, cache, features }: Context): Handlers {
  /** The node's attributes, with the handle that answers for them if its version has been replaced or is out of reach. */
  async function inspect(request: Request, node: KernelNode): Promise<{ stat: Stat; handle?: FileHandle }> {
    try {
      const stat = await fs.getattr(node.id, request);
      const handle = stat.generation === node.generation ? undefined : node.pagedFile?.handle;
      return handle === undefined ? { stat } : { stat: handle.stat(), handle };
    } catch (error) {
      const handle = (node.pagedFile ?? node.files?.[0])?.handle;
      if (handle === undefined || codeOf(error) === "EINTR") throw error;
      return { stat: handle.stat(), handle };
    }
  }

  async function getattr(request: Request): Promise<void> {
    const node = nodes.get(request.nodeId);
    // A read at the end of an open file asks for the size, and must not wait for the network.
    if (request.u32(0) & GETATTR_HAS_HANDLE) {
      cache.sendAttributes(request, node, nodes.file(request.u64(8)).handle.stat());
    } else {
      cache.sendAttributes(request, node, (await inspect(request, node)).stat);
    }
  }

  async function setattr(request: Request): Promise<void> {
    const node = nodes.get(request.nodeId);
    const valid = request.u32(0);
    const changes = changesOf(request, valid);
    let handle = valid & SetattrFlag.handle ? nodes.file(request.u64(8)).handle : undefined;
    // A change of nothing is what remains of the kernel's own clearing, before `fallocate` or in `chown(-1, -1)`.
    const isBare = features.delegatesSetIdClearing && Object.keys(changes).length === 0;
    const clearsSetId = !node.isDirectory && (isBare || (valid & SetattrFlag.killSetId) !== 0);
    let before = clearsSetId ? handle?.stat() : undefined;
    if (handle === undefined && (clearsSetId || node.files !== undefined)) {
      ({ stat: before, handle } = await inspect(request, node));
    }
    const permissions = clearsSetId && before ? withoutSetId(changes.permissions ?? before.mode) : undefined;
    if (permissions !== undefined) changes.permissions = permissions;
    const stat = await (handle?.setattr(changes, request) ?? fs.setattr(node.id, changes, request));
    await cache.changedThrough(node, changes.size === undefined ? undefined : stat.generation);
    cache.sendAttributes(request, node, stat);
  }

  /** There is no limit on files other than space, so each free block counts as one. */
  function statfs(request: Request): void {
    const { totalBytes, freeBytes } = fs.capacity(nodes.get(request.nodeId).id);
    const total = Math.floor(totalBytes / BLOCK_BYTES);
    const free = Math.floor(freeBytes / BLOCK_BYTES);
    const reply = new Reply().u64(total).u64(free).u64(free).u64(total).u64(free);
    reply.u32(BLOCK_BYTES).u32(MAX_NAME_BYTES).u32(BLOCK_BYTES).zeros(28).send(request);
  }

  return { [Opcode.getattr]: getattr, [Opcode.setattr]: setattr, [Opcode.statfs]: statfs };
}
