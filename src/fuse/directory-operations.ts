import type { DirectoryEntry, Stat } from "../cachemgr/file-system.js";
import { codeOf, FsError } from "../protocol/errors.js";
import type { Name } from "../protocol/names.js";
import { Opcode, OpenReplyFlag } from "./abi.js";
import type { Context, Handlers } from "./context.js";
import { MAX_NAMES } from "./invalidator.js";
import { Listings } from "./listings.js";
import type { KernelNode } from "./nodes.js";
import { direntBytes, ENTRY_BYTES, Reply } from "./reply.js";
import type { Request } from "./request.js";
import { DOTS, Snapshot } from "./snapshot.js";

/** About 200 names with their attributes, which keeps one reply's work short. */
const MAX_LISTING_BYTES = 32 * 1024;
/** Attributes are given for this many names ahead of a program's last lookup. More would be dropped before their use. */
export const MAX_NAMES_AHEAD = MAX_NAMES / 2;

interface OpenDirectory {
  readonly node: KernelNode;
  /** Taken at the first read that reaches us, and after each rewind. */
  reading?: Reading;
  /** The names that have been looked up for it since the kernel's count of lookups was `lookupCount`. */
  namesAhead: number;
  lookupCount: number;
  /** Its names cannot be cached, so to look them up would be of no use to the kernel, and each might wait for the network. */
  isChanging: boolean;
}

interface Reading {
  readonly snapshot: Snapshot;
  readonly unsure: ReadonlySet<Name> | undefined;
  /** The offset of its first entry. */
  readonly start: number;
}

interface Listed {
  readonly index: number;
  readonly entry: DirectoryEntry;
  readonly stat: Stat | undefined;
}

export function directoryOperations({ fs, nodes, cache }: Context): Handlers {
  const open = new Map<number, OpenDirectory>();
  const listings = new Listings(cache);
  let nextNumber = 1;

  async function opendir(request: Request): Promise<void> {
    const node = nodes.get(request.nodeId);
    nodes.isEntered = true;
    const dropped = listings.open(node);
    if (dropped !== undefined) await dropped;
    if (node.mayHavePages) fs.noteListing(node.id);
    open.set(nextNumber, { node, namesAhead: 0, lookupCount: nodes.lookupCount, isChanging: false });
    new Reply().opened(nextNumber++, OpenReplyFlag.cacheDirectory | OpenReplyFlag.keepCache).send(request);
  }

  async function readingOf(request: Request, { node, reading }: OpenDirectory, offset: number): Promise<Reading> {
    const listing = await fs.list(node.id, request);
    const snapshot = new Snapshot(node.id, fs.parentOf(node.id), listing.packed);
    const validMs = request.hasMissed(node.id) ? 0 : listing.validMs;
    const start = listings.add(node, snapshot, validMs, offset === 0 && reading === undefined);
    return { snapshot, unsure: listing.unsure, start };
  }

  /** The index at which to go on, in a snapshot that this may have to take. */
  async function seek(request: Request, directory: OpenDirectory, offset: number): Promise<[Reading, number]> {
    const own = directory.reading;
    if (own && offset > own.start && offset <= own.start + own.snapshot.length) return [own, offset - own.start];
    const last = listings.nameBefore(directory.node, offset);
    const reading = await readingOf(request, directory, offset);
    directory.reading = reading;
    if (offset === 0) return [reading, 0];
    return [reading, last === undefined ? reading.snapshot.length : reading.snapshot.indexAfter(last)];
  }

  async function readdir(request: Request, withAttributes: boolean): Promise<void> {
    const directory = open.get(request.u64(0));
    if (directory === undefined) throw new FsError("EBADF", "unknown directory handle");
    const offset = request.u64(8);
    let room = Math.min(request.u32(16), MAX_LISTING_BYTES);
    const { node } = directory;
    const [{ snapshot, unsure, start }, first] = await seek(request, directory, offset);
    if (directory.lookupCount !== nodes.lookupCount) directory.namesAhead = 0;
    directory.lookupCount = nodes.lookupCount;
    const listed: Listed[] = [];
    for (let index = first; index < snapshot.length; index++) {
      const entry = snapshot.at(index);
      const bytes = direntBytes(entry.name) + (withAttributes ? ENTRY_BYTES : 0);
      if (bytes > room) break;
      let stat: Stat | undefined;
      try {
        const mayWait = directory.isChanging || unsure?.has(entry.name);
        const isUnknown = index >= DOTS && !mayWait && !cache.holds(node, entry);
        const isWanted = isUnknown && directory.namesAhead++ < MAX_NAMES_AHEAD;
        const found = isWanted ? await fs.lookup(node.id, entry.name, request) : undefined;
        if (found?.validMs === 0) directory.isChanging = true;
        if (found !== undefined && !("mode" in found)) continue;
        stat = found;
      } catch (error) {
        // A name whose attributes are out of reach is still listed, and a `stat` of it reports why.
        if (codeOf(error) === "EINTR") throw error;
      }
      listed.push({ index, entry, stat });
      room -= bytes;
    }
    node.mayHavePages = true;
    const reply = new Reply();
    for (const { index, entry, stat } of listed) {
      if (withAttributes && stat !== undefined) reply.entry(cache.grant(request, node, entry.name, stat));
      else if (withAttributes) reply.noEntry(0);
      reply.dirent(stat?.id ?? entry.id, start + index + 1, stat?.mode ?? entry.mode, entry.name);
    }
    reply.send(request);
  }

  function releasedir(request: Request): void {
    const directory = open.get(request.u64(0));
    if (directory !== undefined) listings.close(directory.node);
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
