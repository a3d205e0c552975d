import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Catalog, Known } from "./source.js";

/** A directory that is still to come, or with `after` only its subdirectories of later names. */
interface Stop {
  readonly directory: Id;
  readonly after?: Name;
}

/**
 * The directories that a program will come to if it goes on depth first, within the smallest tree that holds all in which it has
 * been. It follows cached listings, and asks for none.
 */
export class Route {
  /** That tree's root, and the directories above it. */
  #top: Known[] | undefined;
  readonly #passed = new Set<Id>();
  /** The next comes last. */
  #stops: Stop[] = [];

  constructor(private readonly catalog: Catalog) {}

  /** The program is in this directory. Returns whether that was not foreseen, so that the route starts again from there. */
  visited(directory: Id): boolean {
    if (this.#passed.has(directory)) return false;
    this.#passed.add(directory);
    const path = this.#pathUpFrom(directory);
    const top = new Set((this.#top ?? path).map(({ id }) => id));
    const depth = path.findIndex(({ id }) => top.has(id));
    this.#top = path.slice(depth);
    const rests = path.slice(0, depth).map(({ parent, name }) => ({ directory: parent, after: name }));
    this.#stops = [...rests.reverse(), { directory }];
    return true;
  }

  /** The files of the next directory, or none. Undefined at the end, and until the next listing is cached. */
  next(): Known[] | undefined {
    const { directory, after } = this.#stops.at(-1) ?? {};
    const children = directory === undefined ? undefined : this.catalog.children(directory);
    if (directory === undefined || !children) return undefined;
    this.#stops.pop();
    if (after === undefined) this.#passed.add(directory);
    const hasMoved = this.#passed.size > 1;
    for (const { id, name, isDirectory } of hasMoved ? children.toReversed() : [])
      if (isDirectory && name > (after ?? "")) this.#stops.push({ directory: id });
    return after === undefined ? children.filter((child) => !child.isDirectory) : [];
  }

  #pathUpFrom(directory: Id): Known[] {
    const path = new Map<Id, Known>();
    // Cached parents can form a cycle while a move is being learned of.
    for (let at = this.catalog.describe(directory); at && !path.has(at.id); at = this.catalog.describe(at.parent))
      path.set(at.id, at);
    return [...path.values()];
  }
}
