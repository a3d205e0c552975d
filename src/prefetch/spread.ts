import type { Id } from "../protocol/ids.js";
import type { Catalog } from "./source.js";

/** Fewer would be met by any command that has a source and a target. */
const BRANCHES = 3;
/** After so many the rest are likely to follow, as when git reads a colleague's loose objects. */
const THOROUGH_BRANCHES = 8;
const MAX_DIRECTORIES = 50_000;

export interface Tree {
  readonly root: Id;
  /** The program seems to be going into every subdirectory of the root. */
  readonly isThorough: boolean;
}

/** Finds the trees in which a program is going here and there by path, as a compiler or git does. */
export class Spread {
  /** For each directory, the subdirectories through which the program has gone. */
  readonly #branches = new Map<Id, Set<Id>>();

  constructor(private readonly catalog: Catalog) {}

  /** The program has been in this directory. Returns the trees that it has now spread over, lowest first. */
  add(directory: Id): Tree[] {
    const trees: Tree[] = [];
    if (this.#branches.size >= MAX_DIRECTORIES) return trees;
    for (let node = this.catalog.describe(directory); node?.parent; node = this.catalog.describe(node.parent)) {
      const branches = this.#branches.get(node.parent) ?? new Set();
      if (branches.has(node.id)) break;
      this.#branches.set(node.parent, branches.add(node.id));
      const isThorough = branches.size === THOROUGH_BRANCHES;
      if (isThorough || branches.size === BRANCHES) trees.push({ root: node.parent, isThorough });
    }
    return trees;
  }
}
