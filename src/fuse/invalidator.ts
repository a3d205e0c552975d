/**
 * Carries the file system's invalidations to the kernel. A file's pages are never dropped here: a new generation gets a new node
 * when its name is looked up again, and whoever has the old one open keeps it.
 *
 * Dropping a name needs its directory's lock, which the kernel holds during requests in that directory. Such a request
 * may be waiting for the server, and the server for this invalidation. So the names in a busy directory are waited for
 * only briefly, and go as soon as it is free. Attributes always go at once, so that even in the meantime a changed or
 * deleted file is not served from the cache.
 */
import type { FileSystem, Invalidation, Observer } from "../cachemgr/file-system.js";
import type { Name } from "../protocol/names.js";
import type { Features } from "./context.js";
import type { Binding, KernelNode, NodeTable } from "./nodes.js";
import type { Notifier, StaleName } from "./notifier.js";
import type { PendingRequests } from "./pending-requests.js";
import { within } from "./within.js";

/** How long an invalidation waits for names while no directory's are getting through. */
const BUSY_DIRECTORY_MS = 250;
/** A generous time for the kernel to drop one name. */
const MS_PER_NAME = 0.02;
/**
 * A program's thread stores a reply some time after we have written it, and when it is renewing a name it holds no lock
 * that a notification would wait for. So what was named this recently is invalidated again, after these delays.
 */
const RECENT_MS = 500;
const REPEAT_DELAYS_MS = [10, RECENT_MS];

/** The kernel never says when it forgets a missing name. */
export const MAX_MISSES = 20_000;
/** The kernel forgets nodes only when its own memory is short, and each costs us some 400 bytes. */
export const MAX_NAMES = 50_000;
const TRIMMED_NAMES = 2000;

type NamesByDirectory = Map<KernelNode, StaleName[]>;

function addName(names: NamesByDirectory, directory: KernelNode, name: StaleName): void {
  const list = names.get(directory);
  if (list === undefined) names.set(directory, [name]);
  else list.push(name);
}

export class Invalidator implements Observer {
  /** The last drop of names in each directory that has one under way. */
  private readonly dropping = new Map<KernelNode, Promise<void>>();
  /** Names that wait for their directory to be free. */
  private readonly queued = new Map<KernelNode, Map<Name, StaleName>>();
  private previous: Promise<void> = Promise.resolve();
  private namesUnderWay = 0;
  private dropsEnded = 0;
  private nameLimit = MAX_NAMES;

  constructor(
    private readonly fs: FileSystem,
    private readonly nodes: NodeTable,
    private readonly pending: PendingRequests,
    private readonly notifier: Notifier,
    private readonly features: Features,
  ) {}

  invalidate(what: Invalidation | "everything"): Promise<void> {
    this.pending.miss(what === "everything" ? what : new Set([...what.nodes, ...what.directories]));
    if (!this.nodes.isEntered) return this.previous;
    const changed = what === "everything" ? this.nodes.all() : what.nodes.flatMap((id) => this.nodes.of(id));
    const directories = what === "everything" ? changed : what.directories.flatMap((id) => this.nodes.of(id));
    const bindings = new Set<Binding>();
    const names: NamesByDirectory = new Map();
    for (const node of changed) {
      for (let binding = node.firstName; binding !== undefined; binding = binding.next) bindings.add(binding);
    }
    for (const directory of directories) {
      for (const binding of directory.children?.values() ?? []) bindings.add(binding);
      this.takeMisses(directory, names);
    }
    const work = this.drop([...new Set([...changed, ...directories])], bindings, names);
    // An earlier invalidation may have taken on names that this one covers too.
    this.previous = Promise.all([this.previous, work]).then(() => {});
    return this.previous;
  }

  /** In the background. */
  expire(directory: KernelNode, name: Name): void {
    void this.dropNames(directory, [{ name, expireOnly: true }]);
  }

  /** Has the kernel drop the oldest names, and with them their nodes and pages, if too many are being tracked. */
  trim(): void {
    const { nodes } = this;
    if (nodes.missCount <= MAX_MISSES && nodes.nameCount <= this.nameLimit) return;
    const names: NamesByDirectory = new Map();
    const oldest = nodes.missCount > MAX_MISSES ? nodes.oldestDirectoryWithMisses() : undefined;
    if (oldest !== undefined) this.takeMisses(oldest, names);
    if (nodes.nameCount > this.nameLimit) {
      for (const { directory, name } of nodes.oldestFileNames(TRIMMED_NAMES)) {
        nodes.unbind(directory, name);
        addName(names, directory, { name, expireOnly: false });
      }
      // Directories and open files stay, and must not be searched through at every lookup.
      this.nameLimit = Math.max(MAX_NAMES, nodes.nameCount + TRIMMED_NAMES / 2);
    }
    for (const [directory, list] of names) void this.dropNames(directory, list);
  }

  private takeMisses(directory: KernelNode, into: NamesByDirectory): void {
    for (const name of this.nodes.takeMisses(directory)) addName(into, directory, { name, expireOnly: false });
  }

  private async drop(changed: KernelNode[], bindings: Set<Binding>, names: NamesByDirectory): Promise<void> {
    const recentMs = performance.now() - RECENT_MS;
    const recentNames: NamesByDirectory = new Map();
    const drops: Promise<void>[] = [];
    for (const binding of bindings) {
      const { directory, name, node } = binding;
      if (binding.isExpired) continue;
      if (node.isDirectory && !this.features.expireOnly) {
        drops.push(this.dropIfMoved(binding));
        continue;
      }
      binding.isExpired = true;
      const isRecent = node.namedAtMs > recentMs;
      // A late reply cannot revive a detached name, but one that is in use must stay attached.
      const expireOnly = !isRecent || node.isDirectory || node.files !== undefined;
      addName(names, directory, { name, expireOnly });
      if (isRecent && expireOnly) addName(recentNames, directory, { name, expireOnly });
    }
    for (const node of changed) {
      node.listedUntilMs = 0;
      if (node.listers > 0 && node.mayHavePages) drops.push(this.notifier.dropPages(node.nodeId));
    }
    const attributes = this.notifier.dropAttributes(changed.map((node) => node.nodeId));
    for (const [directory, list] of names) drops.push(this.dropNames(directory, list));
    // The inode of a name that was just given out is sure to exist only once the directory's lock has been had.
    const recent = changed.filter((node) => node.namedAtMs > recentMs);
    this.repeat(recent, recentNames);
    await attributes;
    await this.whileProgressing(Promise.all(drops).then(() => this.dropAttributesAgain(recent)));
  }

  /** An open node's inode exists, so once was enough. Another drop could void the size that a reader is told. */
  private dropAttributesAgain(nodes: readonly KernelNode[]): Promise<void> {
    return this.notifier.dropAttributes(nodes.filter((node) => node.files === undefined).map((node) => node.nodeId));
  }

  private repeat(nodes: readonly KernelNode[], names: NamesByDirectory): void {
    if (nodes.length === 0 && names.size === 0) return;
    for (const delayMs of REPEAT_DELAYS_MS) {
      setTimeout(() => {
        void this.dropAttributesAgain(nodes);
        for (const [directory, list] of names) void this.dropNames(directory, list);
      }, delayMs).unref();
    }
  }

  /** An older kernel can only detach a name, and `getcwd` fails below a detached directory. */
  private async dropIfMoved({ directory, name, node }: Binding): Promise<void> {
    const found = await this.fs.lookup(directory.id, name).catch(() => undefined);
    if (found?.id === node.id) return;
    if (directory.children?.get(name)?.node === node) this.nodes.unbind(directory, name);
    await this.dropNames(directory, [{ name, expireOnly: false }]);
  }

  /** One directory's names go one batch at a time, so that a busy directory never blocks more than one thread. */
  private dropNames(directory: KernelNode, names: readonly StaleName[]): Promise<void> {
    const queued = this.queued.get(directory);
    const batch = queued ?? new Map<Name, StaleName>();
    for (const stale of names) {
      if (batch.get(stale.name)?.expireOnly !== false) batch.set(stale.name, stale);
    }
    const earlier = this.dropping.get(directory);
    if (queued !== undefined && earlier !== undefined) return earlier;
    this.queued.set(directory, batch);
    const drop: Promise<void> = this.sendBatch(directory, batch, earlier).then(() => {
      if (this.dropping.get(directory) === drop) this.dropping.delete(directory);
    });
    this.dropping.set(directory, drop);
    return drop;
  }

  private async sendBatch(directory: KernelNode, batch: Map<Name, StaleName>, earlier?: Promise<void>): Promise<void> {
    await earlier;
    // A thread that waits for the lock would block every lookup behind it, and could not be killed.
    await this.pending.ended(this.pending.on(directory.nodeId));
    this.queued.delete(directory);
    this.namesUnderWay += batch.size;
    await this.notifier.dropNames(directory.nodeId, [...batch.values()]);
    this.namesUnderWay -= batch.size;
    this.dropsEnded++;
  }

  private async whileProgressing(work: Promise<void>): Promise<void> {
    let isDone = false;
    const done = work.then(() => {
      isDone = true;
    });
    let dropsEnded: number;
    do {
      dropsEnded = this.dropsEnded;
      await within(BUSY_DIRECTORY_MS + this.namesUnderWay * MS_PER_NAME, done);
    } while (!isDone && this.dropsEnded > dropsEnded && this.namesUnderWay > 0);
  }
}
