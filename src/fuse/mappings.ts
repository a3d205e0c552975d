/**
 * The kernel keeps what is written through a mapping until `msync`, `munmap` or `close`, and says nothing of a mapping before
 * then. But a lock's next holder must find those writes, and they must not land in another version. To drop a node's pages is
 * the only way to ask for them, so that is spared the programs that seem to use `write`.
 */
import type { Id } from "../protocol/ids.js";
import type { KernelNode, NodeTable } from "./nodes.js";
import type { Notifier } from "./notifier.js";

/** After this many drops that brought nothing, a node is taken to have no mapping until it shows one. */
const MAX_VAIN_DROPS = 3;

interface Habits {
  isMapped: boolean;
  /** It has been locked for writing, and nothing has been written with `write` since. */
  isQuiet: boolean;
  vainDrops: number;
}

export class Mappings {
  /** Of the nodes that have been locked for writing, or written from their pages. */
  private readonly habits = new WeakMap<KernelNode, Habits>();

  constructor(
    private readonly nodes: NodeTable,
    private readonly notifier: Notifier,
  ) {}

  locked(node: KernelNode): void {
    this.habitsOf(node).isQuiet = true;
  }

  written(node: KernelNode, isFromPages: boolean): void {
    const habits = isFromPages ? this.habitsOf(node) : this.habits.get(node);
    if (habits && isFromPages) habits.isMapped = true;
    else if (habits) habits.isQuiet = false;
  }

  /** Or before a read lock, which may take a write lock's place. */
  async beforeUnlock(node: KernelNode): Promise<void> {
    const habits = this.habits.get(node);
    if (!habits || !node.mayHavePages) return;
    const mayBeDirty = habits.isMapped || (habits.isQuiet && habits.vainDrops++ < MAX_VAIN_DROPS);
    habits.isQuiet = false;
    if (mayBeDirty) await this.collect(node.id);
  }

  /** Resolves when the file system has all that has been written through a file's mappings. */
  async collect(id: Id): Promise<void> {
    const open = this.nodes.of(id).filter((node) => node.pagedFile && node.mayHavePages);
    await Promise.all(open.map((node) => this.notifier.dropPages(node.nodeId)));
  }

  private habitsOf(node: KernelNode): Habits {
    const habits = this.habits.get(node) ?? { isMapped: false, isQuiet: false, vainDrops: 0 };
    this.habits.set(node, habits);
    return habits;
  }
}
