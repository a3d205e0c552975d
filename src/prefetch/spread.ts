import type { Id } from "../protocol/ids.js";
import { Depth } from "./scan.js";
import type { Catalog } from "./source.js";

/** Fewer would be met by any command that has a source and a target. */
const BRANCHES = 3;
/** After so many the rest are likely to follow, as when git reads a colleague's loose objects. */
const THOROUGH_BRANCHES = 8;
const MAX_DIRECTORIES = 50_000;

export interface Tree {
  readonly root: Id;
  /** How much of it the program seems to be going into. */
  readonly depth: Depth;
}

/** Finds the trees in which a program is going here and there by path, as a compiler or git does. */
export class Spread {
  /** For each directory, the subdirectories through which the program has gone. */
  readonly #branches = new Map<Id, Set<Id>>();
  readonly #deepBranches = new Map<Id, number>();

  constructor(private readonly catalog: Catalog) {}

  /** The program has been in this directory. Returns the trees that it has now spread over, lowest first. */
  add(directory: Id): Tree[] {
    const trees: Tree[] = [];
    if (this.#branches.size >= MAX_DIRECTORIES) return trees;
    for (let node = this.catalog.describe(directory); node?.parent; node = this.catalog.describe(node.parent)) {
      const branches = this.#branches.get(node.parent) ?? new Set();
      if (branches.has(node.id)) break;
      this.#branches.set(node.parent, branches.add(node.id));
      const depth = this.#depthOf(branches);
      if (depth !== Depth.none) trees.push({ root: node.parent, depth });
      const above = branches.size === 1 ? this.catalog.describe(node.parent)?.parent : undefined;
      if (above && this.#countDeep(above) === THOROUGH_BRANCHES) trees.push({ root: above, depth: Depth.all });
    }
    return trees;
  }

  /** The program has gone below one more of a directory's subdirectories, as into packages under `node_modules`. */
  #countDeep(directory: Id): number {
    const count = (this.#deepBranches.get(directory) ?? 0) + 1;
    this.#deepBranches.set(directory, count);
    return count;
  }

  /** For a directory of which the program has just entered the last of these subdirectories. */
  #depthOf(branches: ReadonlySet<Id>): Depth {
    if (branches.size === THOROUGH_BRANCHES) return Depth.subdirectories;
    if (branches.size !== BRANCHES) return Depth.none;
    return [...branches].slice(0, -1).every((branch) => this.#isExhausted(branch)) ? Depth.all : Depth.careful;
  }

  /** It has several subdirectories, and the program has been in them all, as rsync is. */
  #isExhausted(directory: Id): boolean {
    const entered = this.#branches.get(directory);
    if (!entered || entered.size < 2) return false;
    return this.catalog.children(directory)?.every((child) => !child.isDirectory || entered.has(child.id)) ?? false;
  }
}
