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
  readonly #roots = new Map<Id, Route | true>();
  /** The pins that have routes, by the directory and the name with which those begin. */
  readonly #byStart = new Map<Id, Map<Name | undefined, Id[]>>();

  constructor(
    store: Store,
    private readonly view: View,
  ) {
    this.#table = new Table(store, "pins");
    for (const [id, route] of this.#table.numberedRows()) this.#remember(id, route);
  }

  get isEmpty(): boolean {
    return this.#roots.size === 0;
  }

  has(id: Id): boolean {
    return this.#roots.has(id);
  }

  ids(): Id[] {
    return [...this.#roots.keys()];
  }

  routes(): Route[] {
    return [...this.#roots.values()].filter((route) => route !== true);
  }

  /** Whether a pinned snapshot or release is attached in this directory. */
  isAttachedIn(directory: Id): boolean {
    for (const ids of this.#byStart.get(directory)?.values() ?? [])
      if (ids.some((id) => this.#isFrozen(id))) return true;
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
    this.#unindex(id);
    return this.#roots.delete(id);
  }

  /** The pins that hold a node, the nearest first. */
  above(id: Id): Id[] {
    const ancestry = this.view.ancestry(id);
    const found = [...ancestry.map((node) => node.id), ROOT_ID].filter((other) => this.#roots.has(other));
    const [node] = ancestry;
    const named = node && this.#byStart.get(node.parent)?.get(node.name);
    for (const root of named ?? []) if (root !== id && !this.#isFrozen(root)) found.unshift(root);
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
    this.#remember(id, route);
    this.#table.set(id, route);
  }

  #remember(id: Id, route: Route | true): void {
    this.#unindex(id);
    this.#roots.set(id, route);
    if (route === true) return;
    const [directory, name] = route;
    const names = this.#byStart.get(directory) ?? new Map<Name | undefined, Id[]>();
    this.#byStart.set(directory, names.set(name, [...(names.get(name) ?? []), id]));
  }

  #unindex(id: Id): void {
    const route = this.#roots.get(id) ?? true;
    if (route === true) return;
    const [directory, name] = route;
    const names = this.#byStart.get(directory);
    const others = names?.get(name)?.filter((other) => other !== id) ?? [];
    if (others.length > 0) names?.set(name, others);
    else names?.delete(name);
    if (names?.size === 0) this.#byStart.delete(directory);
  }
}
