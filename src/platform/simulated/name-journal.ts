import type { Random } from "../random.js";

/** A path, and what it names from now on. */
type Binding<Node> = readonly [path: string, node: Node | undefined];

/** A creation, a removal or a rename. It survives power loss whole or not at all. */
interface Change<Node> {
  readonly bindings: readonly Binding<Node>[];
  /** The latest earlier changes to the same paths, without which it cannot survive. */
  earlier: Change<Node>[];
}

/** Tracks which names on a disk would survive a power loss. */
export class NameJournal<Node> {
  private readonly durable = new Map<string, Node>();
  private readonly pending = new Set<Change<Node>>();
  private readonly latest = new Map<string, Change<Node>>();

  record(...bindings: Binding<Node>[]): void {
    const change: Change<Node> = { bindings, earlier: bindings.flatMap(([path]) => this.latest.get(path) ?? []) };
    this.pending.add(change);
    for (const [path] of bindings) this.latest.set(path, change);
  }

  /** Returns the function that makes the present state of `path` durable. */
  beginSync(path: string): () => void {
    const change = this.latest.get(path);
    return () => {
      for (const stack = change ? [change] : []; stack.length > 0; ) {
        const top = stack.at(-1) as Change<Node>;
        const needed = top.earlier.find((earlier) => this.pending.has(earlier));
        if (needed) stack.push(needed);
        else this.commit(stack.pop() as Change<Node>);
      }
    };
  }

  /** Loses all, some or none of the unsynced changes, and returns the names that are left. */
  losePower(random: Random): ReadonlyMap<string, Node> {
    const lossRate = Math.floor(random.fraction() * 3) / 2;
    for (const change of this.pending) {
      if (random.fraction() >= lossRate && !change.earlier.some((earlier) => this.pending.has(earlier))) {
        this.commit(change);
      }
    }
    this.pending.clear();
    this.latest.clear();
    return this.durable;
  }

  private commit(change: Change<Node>): void {
    if (!this.pending.delete(change)) return;
    change.earlier = [];
    for (const [path, node] of change.bindings) {
      if (node) this.durable.set(path, node);
      else this.durable.delete(path);
      if (this.latest.get(path) === change) this.latest.delete(path);
    }
  }
}
