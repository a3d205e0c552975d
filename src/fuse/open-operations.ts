import { constants } from "node:fs";
import type { FileHandle, OpenFlags } from "../cachemgr/file-system.js";
import { FsError } from "../protocol/errors.js";
import { OPEN_KILL_SET_ID, Opcode, OpenReplyFlag } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import type { KernelNode, OpenFile } from "./nodes.js";
import { Reply } from "./reply.js";
import type { Request } from "./request.js";
import { clearSetId } from "./set-id.js";

const ACCESS_MODE = 3;

function openFlagsOf(flags: number): OpenFlags {
  const truncate = (flags & constants.O_TRUNC) !== 0;
  const write = truncate || (flags & ACCESS_MODE) !== constants.O_RDONLY;
  const mayOnlyTouch = (flags & (ACCESS_MODE | constants.O_APPEND | constants.O_TRUNC)) === constants.O_WRONLY;
  return { write, truncate, exclusive: (flags & constants.O_EXCL) !== 0, mayOnlyTouch };
}

/**
 * A reader's `close` needs no round trip, except to drop the process's `fcntl` locks. So a file that has had such a lock
 * gets one, and a descriptor that was opened before its first lock gives up its own locks at its last `close`.
 */
function replyFlagsOf(file: OpenFile, flags: OpenFlags): number {
  const noFlush = flags.write || file.node.hasSeenRecordLock ? 0 : OpenReplyFlag.noFlush;
  return OpenReplyFlag.keepCache | noFlush | (file.isDirect ? OpenReplyFlag.directIo : 0);
}

function replaced(): FsError {
  return new FsError("ESTALE", "another version has replaced this one");
}

export function openOperations({ fs, nodes, cache, retries, features }: Context): Handlers {
  function clearsSetId(request: Request, openFlagsOffset: number): boolean {
    if (!features.delegatesSetIdClearing) return request.uid !== 0;
    return (request.u32(openFlagsOffset) & OPEN_KILL_SET_ID) !== 0;
  }

  async function clearSetIdOrRelease(node: KernelNode, handle: FileHandle, request: Request): Promise<void> {
    try {
      if (await clearSetId(handle, request)) await cache.dropAttributes(node);
    } catch (error) {
      handle.release();
      throw error;
    }
  }

  /**
   * `ESTALE` makes the kernel look the name up again, and so find the node of the current generation. To rebind a closed node at once
   * would be quicker, but `execve` and `sendfile` would go on with its old size.
   */
  async function open(request: Request): Promise<void> {
    const node = nodes.get(request.nodeId);
    const flags = openFlagsOf(request.u32(0));
    const appends = (request.u32(0) & constants.O_APPEND) !== 0;
    const clears = flags.truncate && clearsSetId(request, 4);
    const mayRetry = !retries.take(request.thread);
    // Releasing a truncated file would publish it empty, so its generation is checked first, and never refused after.
    if (flags.truncate && mayRetry && node.pagedFile !== undefined) {
      if ((await fs.getattr(node.id, request)).generation !== node.generation) throw replaced();
    }
    const handle = await fs.open(node.id, flags, request);
    if (clears) await clearSetIdOrRelease(node, handle, request);
    if (handle.generation !== node.generation) {
      if (mayRetry && !flags.truncate) {
        handle.release();
        throw replaced();
      }
      if (node.pagedFile === undefined) node.rebind(handle.generation);
    }
    const file = nodes.attach(node, handle, appends);
    if (flags.truncate) await cache.changedThrough(node, handle.generation);
    const freshened = cache.freshen(node);
    if (freshened !== undefined) await freshened;
    new Reply().opened(file.number, replyFlagsOf(file, flags)).send(request);
  }

  async function create(request: Request): Promise<void> {
    const directory = nodes.get(request.nodeId);
    const flags = openFlagsOf(request.u32(0));
    const appends = (request.u32(0) & constants.O_APPEND) !== 0;
    const newNode = { mode: constants.S_IFREG | (request.u32(4) & 0o7777), uid: request.uid, gid: request.gid };
    const name = request.fileName(16);
    retries.take(request.thread);
    const handle = await fs.create(directory.id, name, newNode, flags, request);
    const node = nodes.nodeFor(handle.stat());
    const file = nodes.attach(node, handle, appends);
    // The name may have led to a file that the kernel already knows, and may forget while this waits.
    node.lookups++;
    if (flags.truncate) await cache.changedThrough(node, handle.generation);
    await cache.freshen(node);
    node.lookups--;
    const entry = cache.grant(request, directory, name, handle.stat(), node);
    new Reply().entry(entry).opened(file.number, replyFlagsOf(file, flags)).send(request);
  }

  async function flush(request: Request): Promise<void> {
    await nodes.file(request.u64(0)).handle.flush(request.bigU64(16), request);
    request.succeed();
  }

  function release(request: Request): void {
    const file = nodes.file(request.u64(0));
    nodes.detach(file);
    file.handle.release();
    request.succeed();
  }

  return { [Opcode.open]: open, [Opcode.create]: create, [Opcode.flush]: flush, [Opcode.release]: release };
}
