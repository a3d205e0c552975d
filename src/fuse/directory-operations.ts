import { constants } from "node:fs";
import type { DirectoryEntry, Stat } from "../cachemgr/file-system.js";
import { codeOf, FsError } from "../protocol/errors.js";
import { Opcode } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import type { KernelNode } from "./nodes.js";
import { direntBytes, ENTRY_BYTES, Reply } from "./reply.js";
import type { Request } from "./request.js";

/** About 200 names with their attributes, which keeps one reply's work short. */
const MAX_LISTING_BYTES = 32 * 1024;
const DOTS = 2;

interface OpenDirectory {
  readonly node: KernelNode;
  /** Taken at the first read and after each rewind. An offset is an index into it. */
  snapshot?: readonly DirectoryEntry[];
}

interface Listed {
  readonly index: number;
  readonly entry: DirectoryEntry;
  readonly stat: Stat | undefined;
}

export function directoryOperations({ fs, nodes, cache }: Context): Handlers {
  const open = new Map<number, OpenDirectory>();
  let nextNumber = 1;

  function opendir(request: Request): void {
    open.set(nextNumber, { node: nodes.get(request.nodeId) });
    new Reply().opened(nextNumber++, 0).send(request);
  }

  async function snapshotOf(request: Request, { id }: KernelNode): Promise<DirectoryEntry[]> {
    const entries = await fs.list(id, request);
    const dots: DirectoryEntry[] = [
      { name: ".", id, mode: constants.S_IFDIR },
      { name: "..", id: fs.parentOf(id), mode: constants.S_IFDIR },
    ];
    return dots.concat(entries);
  }

  async function readdir(request: Request, withAttributes: boolean): Promise<void> {
    const directory = open.get(request.u64(0));
    if (directory === undefined) throw new FsError("EBADF", "unknown directory handle");
    const offset = request.u64(8);
    let room = Math.min(request.u32(16), MAX_LISTING_BYTES);
    if (offset === 0 || directory.snapshot === undefined)
      directory.snapshot = await snapshotOf(request, directory.node);
    const { node, snapshot } = directory;
    const listed: Listed[] = [];
    for (let index = offset; ; index++) {
      const entry = snapshot[index];
      if (entry === undefined) break;
      const bytes = direntBytes(entry.name) + (withAttributes ? ENTRY_BYTES : 0);
      if (bytes > room) break;
      let stat: Stat | undefined;
      try {
        const found =
          index < DOTS || cache.holds(node, entry) ? undefined : await fs.lookup(node.id, entry.name, request);
        if (found !== undefined && !("mode" in found)) continue;
        stat = found;
      } catch (error) {
        // A name whose attributes are out of reach is still listed, and a `stat` of it reports why.
        if (codeOf(error) === "EINTR") throw error;
      }
      listed.push({ index, entry, stat });
      room -= bytes;
    }
    const reply = new Reply();
    for (const { index, entry, stat } of listed) {
      if (withAttributes && stat !== undefined) reply.entry(cache.grant(request, node, entry.name, stat));
      else if (withAttributes) reply.noEntry(0);
      reply.dirent(stat?.id ?? entry.id, index + 1, stat?.mode ?? entry.mode, entry.name);
    }
    reply.send(request);
  }

  function releasedir(request: Request): void {
    open.delete(request.u64(0));
    request.succeed();
  }

  async function fsyncdir(request: Request): Promise<void> {
    await fs.fsync();
    request.succeed();
  }

  return {
    [Opcode.opendir]: opendir,
    [Opcode.readdir]: (request) => readdir(request, false),
    [Opcode.readdirplus]: (request) => readdir(request, true),
    [Opcode.releasedir]: releasedir,
    [Opcode.fsyncdir]: fsyncdir,
  };
}
