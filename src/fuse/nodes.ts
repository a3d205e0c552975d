import { constants } from "node:fs";
import type { FileHandle, Stat } from "../cachemgr/file-system.js";
import { FsError } from "../protocol/errors.js";
import { type Id, ROOT_ID } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import { ROOT_NODE_ID } from "./abi.js";
import type { Stream } from "./streams.js";

export interface OpenFile {
  readonly number: number;
  readonly node: KernelNode;
  readonly handle: FileHandle;
  /** It is of another generation than its node, and bypasses the node's pages. */
  isDirect: boolean;
  readonly appends: boolean;
}

/** A name under which the kernel may have a node cached. */
export interface Binding {
  readonly directory: KernelNode;
  readonly name: Name;
  readonly node: KernelNode;
  /** The kernel has been told to look it up again before its next use. */
  isExpired: boolean;
  /** The node's next name. */
  next: Binding | undefined;
}

/** An inode in the kernel: one generation of one file, with a page cache of its own. */
export class KernelNode {
  lookups = 0;
  /** The next older node of the same file. */
  sibling: KernelNode | undefined;
  files: OpenFile[] | undefined;
  firstName: Binding | undefined;
  children: Map<Name, Binding> | undefined;
  /** Names that the kernel may have cached as missing. */
  misses: Set<Name> | undefined;
  /** When the kernel was last given a name for it, and for how long, in whole milliseconds. */
  namedAtMs = 0;
  namedForMs = 0;
  attributesAreCached = false;
  /** It has been read, or written a whole page at a time, since its pages were last dropped. */
  mayHavePages = false;
  /** Its pages must be dropped before the next open or lock returns. */
  pagesAreStale = false;
  pagesDropped: Promise<void> | undefined;
  stream: Stream | undefined;
  /** Its contents have changed at some time without the kernel's knowledge, so its idea of the end may be wrong. */
  sizeIsSuspect = false;
  /** They have done so since the kernel was last shown the end. */
  mayHaveGrown = false;
  hasSeenRecordLock = false;
  /** How many drops of its pages are under way because of writes through its siblings. */
  siblingDrops = 0;
  /** Of a directory, whose pages hold its listing: how many have it open, and until when that listing holds. */
  listers = 0;
  listedUntilMs = 0;

  constructor(
    readonly nodeId: number,
    readonly id: Id,
    public generation: number,
    readonly isDirectory: boolean,
  ) {}

  /** An open file that reads through the node's pages, and so holds it to its generation. */
  get pagedFile(): OpenFile | undefined {
    return this.files?.find((file) => !file.isDirect);
  }

  markStale(): void {
    this.pagesAreStale = true;
    this.sizeIsSuspect = true;
    this.mayHaveGrown = true;
  }

  rebind(generation: number): void {
    this.generation = generation;
    this.markStale();
  }
}

/** What the kernel knows: its nodes, the names under which it may have cached them, and its open files. */
export class NodeTable {
  private readonly byNodeId = new Map<number, KernelNode>();
  private readonly newestById = new Map<Id, KernelNode>();
  private readonly files = new Map<number, OpenFile>();
  /** In the order of their first miss. */
  private readonly directoriesWithMisses = new Set<KernelNode>();
  private nextNodeId = ROOT_NODE_ID;
  private nextFileNumber = 1;
  missCount = 0;
  nameCount = 0;
  /** How many `LOOKUP` requests there have been. */
  lookupCount = 0;
  /**
   * The kernel makes the root with no permissions, and discards attributes that an invalidation overtakes, so it could
   * refuse the first program that comes. Until a lookup or a listing shows that it has let one in, it is given nothing to
   * cache, and so needs no invalidation.
   */
  isEntered = false;

  constructor() {
    this.add(ROOT_ID, 0, true);
  }

  get size(): number {
    return this.byNodeId.size;
  }

  all(): KernelNode[] {
    return [...this.byNodeId.values()];
  }

  get(nodeId: number): KernelNode {
    const node = this.byNodeId.get(nodeId);
    if (node === undefined) throw new FsError("ESTALE", "unknown node");
    return node;
  }

  /** Every node of one file, the newest first. */
  of(id: Id): KernelNode[] {
    const nodes: KernelNode[] = [];
    for (let node = this.newestById.get(id); node !== undefined; node = node.sibling) nodes.push(node);
    return nodes;
  }

  hasSiblings(node: KernelNode): boolean {
    return node.sibling !== undefined || this.newestById.get(node.id) !== node;
  }

  /** The node for this generation of a file, which is made if there is none. */
  nodeFor(stat: Stat): KernelNode {
    for (let node = this.newestById.get(stat.id); node !== undefined; node = node.sibling) {
      if (node.generation === stat.generation) return node;
    }
    return this.add(stat.id, stat.generation, (stat.mode & constants.S_IFMT) === constants.S_IFDIR);
  }

  forget(nodeId: number, lookups: number): void {
    const node = this.byNodeId.get(nodeId);
    if (node === undefined || nodeId === ROOT_NODE_ID) return;
    node.lookups -= lookups;
    if (node.lookups > 0) return;
    this.byNodeId.delete(nodeId);
    const newer = this.of(node.id).find((other) => other.sibling === node);
    if (newer !== undefined) newer.sibling = node.sibling;
    else if (node.sibling !== undefined) this.newestById.set(node.id, node.sibling);
    else this.newestById.delete(node.id);
    this.unbindAll(node);
    for (const name of node.children?.keys() ?? []) this.unbind(node, name);
    this.takeMisses(node);
  }

  bind(directory: KernelNode, name: Name, node: KernelNode): void {
    const known = directory.children?.get(name);
    if (known?.node === node) {
      known.isExpired = false;
      return;
    }
    this.unbind(directory, name);
    // The kernel moves a directory's one name to wherever it was last found.
    if (node.isDirectory) this.unbindAll(node);
    if (directory.misses?.delete(name)) this.missCount--;
    node.firstName = { directory, name, node, isExpired: false, next: node.firstName };
    this.nameCount++;
    directory.children ??= new Map();
    directory.children.set(name, node.firstName);
  }

  unbind(directory: KernelNode, name: Name): Binding | undefined {
    const binding = directory.children?.get(name);
    if (binding === undefined) return undefined;
    directory.children?.delete(name);
    this.nameCount--;
    const { node } = binding;
    if (node.firstName === binding) node.firstName = binding.next;
    for (let other = node.firstName; other !== undefined; other = other.next) {
      if (other.next === binding) other.next = binding.next;
    }
    return binding;
  }

  /** About `count` names of the closed files that the kernel has known longest. */
  oldestFileNames(count: number): Binding[] {
    const names: Binding[] = [];
    for (const node of this.byNodeId.values()) {
      if (names.length >= count) break;
      if (node.isDirectory || node.files !== undefined) continue;
      for (let binding = node.firstName; binding !== undefined; binding = binding.next) names.push(binding);
    }
    return names;
  }

  addMiss(directory: KernelNode, name: Name): void {
    directory.misses ??= new Set();
    if (directory.misses.has(name)) return;
    directory.misses.add(name);
    this.directoriesWithMisses.add(directory);
    this.missCount++;
  }

  takeMisses(directory: KernelNode): Name[] {
    const names = [...(directory.misses ?? [])];
    directory.misses = undefined;
    this.directoriesWithMisses.delete(directory);
    this.missCount -= names.length;
    return names;
  }

  oldestDirectoryWithMisses(): KernelNode | undefined {
    return this.directoriesWithMisses.values().next().value;
  }

  file(number: number): OpenFile {
    const file = this.files.get(number);
    if (file === undefined) throw new FsError("EBADF", "unknown file handle");
    return file;
  }

  openFiles(): OpenFile[] {
    return [...this.files.values()];
  }

  attach(node: KernelNode, handle: FileHandle, appends: boolean): OpenFile {
    const isDirect = handle.generation !== node.generation;
    const file = { number: this.nextFileNumber++, node, handle, isDirect, appends };
    this.files.set(file.number, file);
    if (node.files === undefined) node.files = [file];
    else node.files.push(file);
    return file;
  }

  detach(file: OpenFile): void {
    this.files.delete(file.number);
    const { node } = file;
    node.files = node.files?.length === 1 ? undefined : node.files?.filter((other) => other !== file);
  }

  private unbindAll(node: KernelNode): void {
    while (node.firstName !== undefined) this.unbind(node.firstName.directory, node.firstName.name);
  }

  private add(id: Id, generation: number, isDirectory: boolean): KernelNode {
    const node = new KernelNode(this.nextNodeId++, id, generation, isDirectory);
    node.sibling = this.newestById.get(id);
    this.newestById.set(id, node);
    this.byNodeId.set(node.nodeId, node);
    return node;
  }
}
