import type { Id } from "../protocol/ids.js";
import type { Catalog, Known } from "./source.js";

const MAX_DIRECTORIES = 50_000;

/** Where a directory lies in a tree that is being walked. */
export interface Place {
  /** The highest directory from which all down to it have been listed. */
  readonly top: Id;
  /** The top's subdirectory on the way to it. */
  readonly branch: Id;
  /** No other subdirectory of the top has been listed. */
  readonly isOnlyBranch: boolean;
}

/** The directories that a program has listed. One that is listed after its parent shows a walk of the tree. */
export class Walk {
  /** For each, how many of its subdirectories have been listed since. */
  readonly #branches = new Map<Id, number>();

  constructor(private readonly catalog: Catalog) {}

  has(directory: Id): boolean {
    return this.#branches.has(directory);
  }

  add({ id, parent }: Known): void {
    if (this.has(id) || this.#branches.size >= MAX_DIRECTORIES) return;
    this.#branches.set(id, 0);
    const siblings = this.#branches.get(parent);
    if (siblings !== undefined) this.#branches.set(parent, siblings + 1);
  }

  /** Undefined if its parent has not been listed. */
  placeOf(directory: Id): Place | undefined {
    let [top, branch] = [directory, directory];
    for (let steps = 0; steps <= this.#branches.size; steps++) {
      const above = this.catalog.describe(top)?.parent;
      if (!above || !this.has(above)) break;
      [top, branch] = [above, top];
    }
    return top === directory ? undefined : { top, branch, isOnlyBranch: (this.#branches.get(top) ?? 0) < 2 };
  }
}
