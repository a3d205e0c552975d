/**
 * Decides what the kernel may cache, and keeps each node's pages to one generation. A node changes its generation only
 * while nothing reads through its pages, or when a lock has moved its open files.
 */
import type { DirectoryEntry, Miss, Stat } from "../cachemgr/file-system.js";
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Invalidator } from "./invalidator.js";
import type { KernelNode, NodeTable, OpenFile } from "./nodes.js";
import type { Notifier } from "./notifier.js";
import { type Entry, Reply } from "./reply.js";
import type { Request } from "./request.js";
import { dropBehind } from "./streams.js";
import { within } from "./within.js";

type Range = readonly [start: number, end: number];

const WHOLE_FILE: Range = [0, 0];
const MAX_TRUST_MS = 60_000;
/** A sibling's page can be locked by a read that waits for the network. */
const SIBLING_PAGES_MS = 100;

export class KernelCache {
  constructor(
    private readonly nodes: NodeTable,
    private readonly notifier: Notifier,
    private readonly invalidator: Invalidator,
  ) {}

  /** Counts a lookup, so the entry must be sent, and before the next `await`. */
  grant(request: Request, directory: KernelNode, name: Name, stat: Stat, node = this.nodes.nodeFor(stat)): Entry {
    node.lookups++;
    node.attributesAreCached = true;
    node.namedAtMs = Math.ceil(performance.now());
    const validMs = request.hasMissed(stat.id) || request.hasMissed(directory.id) ? 0 : stat.validMs;
    node.namedForMs = Math.min(validMs, MAX_TRUST_MS) | 0;
    this.nodes.bind(directory, name, node);
    this.invalidator.trim();
    return { nodeId: node.nodeId, stat, validMs };
  }

  /** Whether the kernel has lately been given this entry, so that a listing need not bring its attributes. */
  holds(directory: KernelNode, { name, id }: DirectoryEntry): boolean {
    const binding = directory.children?.get(name);
    if (binding?.node.id !== id || binding.isExpired) return false;
    return performance.now() < binding.node.namedAtMs + binding.node.namedForMs;
  }

  sendEntry(request: Request, directory: KernelNode, name: Name, stat: Stat): void {
    new Reply().entry(this.grant(request, directory, name, stat)).send(request);
  }

  sendMiss(request: Request, directory: KernelNode, name: Name, miss: Miss): void {
    this.nodes.unbind(directory, name);
    const validMs = request.hasMissed(directory.id) ? 0 : miss.validMs;
    if (validMs > 0) this.nodes.addMiss(directory, name);
    new Reply().noEntry(validMs).send(request);
    this.invalidator.trim();
  }

  /** If `stat` is of another generation, an open node answers for its own, and any other takes on the new one. */
  sendAttributes(request: Request, node: KernelNode, stat: Stat): void {
    let own = stat;
    if (stat.generation !== node.generation) {
      const file = node.pagedFile;
      if (file === undefined) node.rebind(stat.generation);
      else own = file.handle.stat();
    }
    node.attributesAreCached = true;
    const mayCache = this.nodes.isEntered && !request.hasMissed(node.id);
    new Reply().attributes(own, mayCache ? own.validMs : 0).send(request);
  }

  /**
   * The kernel knows that a change went through `node`, but not that the file's other nodes share in it. `generation` is
   * the one whose contents changed, if any did. Returns undefined when there is nothing to wait for.
   */
  changedThrough(node: KernelNode, generation?: number, [start, end]: Range = WHOLE_FILE): Promise<void> | undefined {
    if (!this.nodes.hasSiblings(node)) return undefined;
    const others = this.nodes.of(node.id).filter((other) => other !== node);
    const drops: Promise<unknown>[] = [];
    for (const other of others.filter((other) => other.generation === generation)) {
      other.markStale();
      // A program that has it open reads its pages, or writes them back, without asking.
      if (!other.pagedFile || !other.mayHavePages) continue;
      other.siblingDrops++;
      const dropped = this.notifier.dropRange(other.nodeId, start, end).then(() => other.siblingDrops--);
      // A drop of this node's pages may be waiting for this very write, and be ahead in the queue.
      if (node.siblingDrops === 0) drops.push(within(SIBLING_PAGES_MS, dropped));
    }
    const cached = others.filter((other) => other.attributesAreCached);
    for (const other of cached) other.attributesAreCached = false;
    if (cached.length > 0) drops.push(this.notifier.dropAttributes(cached.map((other) => other.nodeId)));
    return drops.length > 0 ? Promise.all(drops).then(() => {}) : undefined;
  }

  dropAttributes(node: KernelNode): Promise<void> {
    return this.notifier.dropAttributes([node.nodeId]);
  }

  /** These bytes have been read or written through the node's pages. */
  passed(node: KernelNode, start: number, end: number): void {
    dropBehind(this.notifier, node, start, end);
  }

  /** Drops the node's pages and attributes if they are stale. Returns undefined when there is nothing to wait for. */
  freshen(node: KernelNode): Promise<void> | undefined {
    if (node.pagesAreStale) {
      node.pagesAreStale = false;
      node.mayHavePages = false;
      const dropped: Promise<void> = Promise.all([this.notifier.dropPages(node.nodeId), node.stream?.dropping]).then(
        () => {
          if (node.pagesDropped === dropped) node.pagesDropped = undefined;
        },
      );
      node.pagesDropped = dropped;
    }
    return node.pagesDropped;
  }

  /**
   * The kernel does not ask for the size before it appends, so a file that is open for appending has to be told. Nor does it
   * before `sendfile` or `splice`, which may follow if `mayBeSent`.
   */
  async showEnd(node: KernelNode, request: Request, mayBeSent: boolean): Promise<void> {
    const needsEnd = (file: OpenFile): boolean => (mayBeSent || file.appends) && !file.isDirect;
    const handle = node.mayHaveGrown ? node.files?.find(needsEnd)?.handle : undefined;
    if (handle === undefined) return;
    node.mayHaveGrown = false;
    const { size } = handle.stat();
    const last = Buffer.alloc(1);
    // Without this an append still lands in the right place, and only the kernel's copy of it has to be repaired.
    const count = size === 0 ? 0 : await handle.read(last, size - 1, request).catch(() => 0);
    if (count === 1) await this.notifier.extend(node.nodeId, size, last.readUInt8(0));
  }

  /** After a lock: every node of the file whose open files have moved to another generation goes with them. */
  async followHandles(id: Id): Promise<void> {
    const drops: (Promise<void> | undefined)[] = [];
    for (const node of this.nodes.of(id)) {
      const generation = node.pagedFile?.handle.generation;
      if (generation === undefined || generation === node.generation) continue;
      node.rebind(generation);
      drops.push(this.freshen(node));
    }
    await Promise.all(drops);
  }
}
