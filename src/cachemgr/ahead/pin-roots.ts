import { isRegular } from "../../protocol/attributes.js";
import { type Id, isReadOnly, NONE, ROOT_ID } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { View } from "../names/view.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/** A directory, and the names that lead from it. */
export type Route = readonly [directory: Id, ...names: Name[]];

/**
 * What users have pinned. A pinned file's name is kept too, so that the pin passes to a file that is saved over it. In a
 * read-only volume the names from its mount point on are kept, so that the pin passes to the next release.
 */
export class PinRoots {
  readonly #table: Table<Route | true>;
  readonly #roots: Map<Id, Route | true>;

  constructor(
    store: Store,
    private readonly view: View,
  ) {
    this.#table = new Table(store, "pins");
    this.#roots = new Map(this.#table.numberedRows());
  }

  get isEmpty(): boolean {
    return this.#roots.size === 0;
  }

  ids(): Id[] {
    return [...this.#roots.keys()];
  }

  routes(): Route[] {
    return [...this.#roots.values()].filter((route) => route !== true);
  }

  /** Whether a pinned snapshot or release is attached in this directory. */
  isAttachedIn(directory: Id): boolean {
    for (const [id, route] of this.#roots)
      if (route !== true && route[0] === directory && this.#isFrozen(id)) return true;
    return false;
  }

  exists(id: Id): boolean {
    return (this.view.node(id)?.links ?? 0) > 0;
  }

  add(id: Id): void {
    const named = this.view
      .ancestry(id)
      .filter(({ volume, mode }) => isReadOnly(volume) || isRegular(mode))
      .reverse();
    this.#set(id, named[0] ? [named[0].parent, ...named.map(({ name }) => name)] : true);
  }

  delete(id: Id): boolean {
    this.#table.delete(id);
    return this.#roots.delete(id);
  }

  /** The pins that hold a node, the nearest first. */
  above(id: Id): Id[] {
    const ancestry = this.view.ancestry(id);
    const found = [...ancestry.map((node) => node.id), ROOT_ID].filter((other) => this.#roots.has(other));
    const [node] = ancestry;
    for (const [root, route] of this.#roots)
      if (root !== id && route !== true && route[0] === node?.parent && route[1] === node.name && !this.#isFrozen(root))
        found.unshift(root);
    return found;
  }

  /** Moves pins to the nodes that have taken their places, as far as the cache knows. Returns whether any has moved. */
  follow(): boolean {
    const { view } = this;
    let hasMoved = false;
    for (const [id, route] of [...this.#roots]) {
      const found = route === true ? undefined : this.#endOf(route);
      const isHeir = this.#isFrozen(id) || isRegular(view.node(found ?? NONE)?.mode ?? 0);
      const successor = isHeir && found !== undefined ? found : view.resolve(id);
      if (successor === id) continue;
      this.delete(id);
      // A read-only volume's nodes are never found to be gone, so the name's going ends the pin.
      if (successor !== NONE && (this.#isFrozen(successor) || !this.#isFrozen(id))) this.#set(successor, route);
      hasMoved = true;
    }
    return hasMoved;
  }

  #isFrozen(id: Id): boolean {
    return isReadOnly(this.view.volumeOf(id));
  }

  /** Undefined if the cache cannot tell. */
  #endOf([directory, ...names]: Route): Id | undefined {
    let id = directory;
    if (!this.view.node(id)) return NONE;
    for (const name of names) {
      const entry = this.view.entry(id, name);
      if (!entry) return entry;
      const node = this.view.node(entry);
      if (!node) return undefined;
      id = node.mount?.root ?? entry;
    }
    return id;
  }

  #set(id: Id, route: Route | true): void {
    this.#roots.set(id, route);
    this.#table.set(id, route);
  }
}
