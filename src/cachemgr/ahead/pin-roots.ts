import { isRegular } from "../../protocol/attributes.js";
import { type Id, ROOT_ID } from "../../protocol/ids.js";
import type { Place } from "../log/entry.js";
import type { View } from "../names/view.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/** What users have pinned. A pinned file's name is kept too, so that the pin passes to a file that is saved over it. */
export class PinRoots {
  readonly #table: Table<Place | true>;
  readonly #roots: Map<Id, Place | true>;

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

  /** The names under which files were pinned. */
  places(): Place[] {
    return [...this.#roots.values()].filter((place) => place !== true);
  }

  exists(id: Id): boolean {
    return (this.view.node(id)?.links ?? 0) > 0;
  }

  add(id: Id): void {
    const node = this.view.node(id);
    this.#set(id, node && isRegular(node.mode) ? [node.parent, node.name] : true);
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
    for (const [root, place] of this.#roots)
      if (root !== id && place !== true && place[0] === node?.parent && place[1] === node.name) found.unshift(root);
    return found;
  }

  /** Moves pins to the nodes that have taken their places, as far as the cache knows. Returns whether any has moved. */
  follow(): boolean {
    const { view } = this;
    let hasMoved = false;
    for (const [id, place] of [...this.#roots]) {
      const occupant = place === true ? undefined : view.node(view.entry(...place) ?? 0);
      const successor = occupant && isRegular(occupant.mode) ? occupant.id : view.resolve(id);
      if (successor === id) continue;
      this.delete(id);
      this.#set(successor, place);
      hasMoved = true;
    }
    return hasMoved;
  }

  #set(id: Id, place: Place | true): void {
    this.#roots.set(id, place);
    this.#table.set(id, place);
  }
}
