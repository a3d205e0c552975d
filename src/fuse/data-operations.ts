import { constants } from "node:fs";
import type { FileHandle } from "../cachemgr/file-system.js";
import { BufferPool } from "../platform/buffer-pool.js";
import { FsError } from "../protocol/errors.js";
import {
  MAX_IO_BYTES,
  Opcode,
  OUT_HEADER_BYTES,
  READ_AHEAD_BYTES,
  READ_HAS_LOCK_OWNER,
  SMALLEST_PAGE_BYTES,
  WriteFlag,
} from "./abi.js";
import type { Context, Handlers } from "./context.js";
import { Errno } from "./errno.js";
import type { OpenFile } from "./nodes.js";
import { Reply } from "./reply.js";
import type { Request } from "./request.js";
import { clearSetId } from "./set-id.js";
import { within } from "./within.js";

const WRITE_DATA_OFFSET = 40;
/** A reply's count has 32 bits. */
const MAX_COPY_BYTES = 2 ** 30;
/** A drop of pages stops at one that a write has locked, and goes on only after that write's reply. */
const LOCKED_PAGE_MS = 10;

/** A private mapping of a direct file fills the node's pages after all, and they must stay of one generation. */
function pageSourceOf(file: OpenFile): FileHandle {
  const paged = file.node.pagedFile;
  if (paged !== undefined) return paged.handle;
  file.isDirect = false;
  file.node.rebind(file.handle.generation);
  return file.handle;
}

export function dataOperations({ nodes, cache, mappings }: Context): Handlers {
  const smallReplies = new BufferPool(OUT_HEADER_BYTES + READ_AHEAD_BYTES, 16);
  const largeReplies = new BufferPool(OUT_HEADER_BYTES + MAX_IO_BYTES, 2);

  async function read(request: Request): Promise<void> {
    const file = nodes.file(request.u64(0));
    const [offset, size] = [request.u64(8), request.u32(16)];
    if (size > MAX_IO_BYTES) throw new FsError("EINVAL", "a read is larger than was agreed");
    const handle = file.isDirect && !(request.u32(20) & READ_HAS_LOCK_OWNER) ? pageSourceOf(file) : file.handle;
    file.node.mayHavePages = true;
    const pool = size <= READ_AHEAD_BYTES ? smallReplies : largeReplies;
    const reply = pool.take();
    const count = await handle.read(reply.subarray(OUT_HEADER_BYTES, OUT_HEADER_BYTES + size), offset, request);
    request.reply(reply, count);
    pool.give(reply);
    if (!file.isDirect) cache.passed(file.node, offset, offset + count);
  }

  async function write(request: Request): Promise<void> {
    const { node, handle, isDirect } = nodes.file(request.u64(0));
    const offset = request.u64(8);
    const flags = request.u32(20);
    mappings.written(node, (flags & WriteFlag.fromCache) !== 0);
    const openFlags = flags & WriteFlag.fromCache ? 0 : request.u32(32);
    const appends = (openFlags & constants.O_APPEND) !== 0;
    // The kernel follows a write with `FSYNC` only if it went through the pages.
    const syncs = isDirect && (openFlags & constants.O_DSYNC) !== 0;
    const data = request.hold(WRITE_DATA_OFFSET, request.u32(16));
    if (flags & WriteFlag.killSetId && (await clearSetId(handle, request))) await cache.dropAttributes(node);
    // The kernel appends at the size that it last heard, even when it has been told that this is out of date.
    const position = await handle.write(data, appends && (isDirect || node.sizeIsSuspect) ? "end" : offset, request);
    const told = cache.changedThrough(node, handle.generation, [position, position + data.length]);
    if (told !== undefined) await told;
    if (syncs) await handle.fsync(request);
    if (data.length >= SMALLEST_PAGE_BYTES) node.mayHavePages = true;
    if (isDirect) {
      node.sizeIsSuspect = true;
    } else if (position !== offset && node.mayHavePages) {
      // The kernel has cached this data in the wrong place.
      node.markStale();
      await within(LOCKED_PAGE_MS, Promise.resolve(cache.freshen(node)));
    }
    new Reply().u32(data.length).u32(0).send(request);
    if (!isDirect && !(flags & WriteFlag.fromCache)) cache.passed(node, offset, offset + data.length);
  }

  async function fsync(request: Request): Promise<void> {
    await nodes.file(request.u64(0)).handle.fsync(request);
    request.succeed();
  }

  async function fallocate(request: Request): Promise<void> {
    const { node, handle } = nodes.file(request.u64(0));
    const size = request.u64(8) + request.u64(16);
    if (request.u32(24) !== 0) throw new FsError("ENOTSUP", "fallocate can only extend a file");
    if (size > handle.stat().size) {
      await handle.setattr({ size }, request);
      await cache.changedThrough(node, handle.generation);
    }
    request.succeed();
  }

  /** At `ENOTSUP` the kernel reads and writes the range itself, and asks again next time. */
  async function copy(request: Request): Promise<void> {
    const [source, { node, handle }] = [nodes.file(request.u64(0)), nodes.file(request.u64(24))];
    const [position, length] = [request.u64(8), Math.min(MAX_COPY_BYTES, request.u64(40))];
    const count = position === request.u64(32) && (await handle.copyFrom?.(source.handle, position, length, request));
    if (!count) return request.fail(Errno.ENOTSUP);
    await cache.changedThrough(node, handle.generation);
    new Reply().u32(count).u32(0).send(request);
  }

  return {
    [Opcode.read]: read,
    [Opcode.write]: write,
    [Opcode.fsync]: fsync,
    [Opcode.fallocate]: fallocate,
    [Opcode.copyFileRange]: copy,
  };
}
