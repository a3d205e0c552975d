import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { PackedEntries } from "./packed-entries.js";
import type { View, ViewWatcher } from "./view.js";

/** A smaller directory is listed anew in about a millisecond. */
export const MIN_KEPT_NAMES = 200;
const MAX_KEPT_NAMES = 500_000;
const MAX_KEPT_LISTINGS = 8;
/** A listing that has missed more than this is not worth mending. */
const MAX_CHANGES = 20_000;

/** A directory's last listing, and what has changed since that began. */
interface Watch {
  readonly directory: Id;
  /** Missing while it is being made. */
  packed: PackedEntries | undefined;
  readonly names: Set<Name>;
  readonly nodes: Set<Id>;
  /** How many names have been looked at again since the directory was last gone through. Each leaves some waste in `packed`. */
  mended: number;
}

/** The making of one listing. */
export interface Relisting {
  /** What is known without a look. */
  readonly settled: PackedEntries | undefined;
  /** All the other entries. */
  readonly open: Iterable<[Name, Id]>;
  /** What this name shows can change without a change to the view, so the next listing must look at it too. */
  doubt(name: Name): void;
  finish(packed: PackedEntries): void;
}

/** Keeps the listings of the large directories that were listed last, so that the next costs only as much as has changed. */
export class KeptListings implements ViewWatcher {
  /** The oldest first. */
  readonly #watches = new Set<Watch>();

  constructor(private readonly view: View) {
    view.watch(this);
  }

  nameChanged(directory: Id, name: Name): void {
    for (const watch of this.#watches) if (watch.directory === directory) this.#note(watch, watch.names, name);
  }

  nodeChanged(id: Id): void {
    for (const watch of this.#watches) this.#note(watch, watch.nodes, id);
  }

  /** The nodes of `View.entries`. */
  *nodesIn(directory: Id): Generator<Id> {
    const watch = this.#settle(directory);
    const [settled, open] = [watch?.packed, this.#openEntries(directory, watch)];
    for (let index = 0; settled && index < settled.length; index++) yield settled.idAt(index);
    for (const [, id] of open) yield id;
  }

  begin(directory: Id): Relisting {
    const last = this.#settle(directory);
    const mended = last ? last.mended + last.names.size : 0;
    const watch: Watch = { directory, packed: undefined, names: new Set(), nodes: new Set(), mended };
    this.#watches.add(watch);
    return {
      settled: last?.packed,
      open: this.#openEntries(directory, last),
      doubt: (name) => this.#note(watch, watch.names, name),
      finish: (packed) => this.#keep(watch, packed),
    };
  }

  #note<Item>(watch: Watch, items: Set<Item>, item: Item): void {
    if (items.add(item).size > MAX_CHANGES) this.#watches.delete(watch);
  }

  /** Takes whatever has changed out of a directory's kept listing, and leaves its name in `names`. */
  #settle(directory: Id): Watch | undefined {
    const watch = [...this.#watches].find((other) => other.directory === directory && other.packed);
    if (!watch?.packed) return undefined;
    if (watch.nodes.size > 0)
      for (const { name } of watch.packed.whose((id) => watch.nodes.has(id))) watch.names.add(name);
    watch.nodes.clear();
    watch.packed = watch.packed.without(watch.names);
    return watch;
  }

  #openEntries(directory: Id, watch: Watch | undefined): Iterable<[Name, Id]> {
    if (!watch) return this.view.entries(directory);
    const entries = Array.from(watch.names, (name): [Name, Id] => [name, this.view.entry(directory, name) ?? NONE]);
    return entries.filter(([, id]) => id !== NONE);
  }

  #keep(watch: Watch, packed: PackedEntries): void {
    for (const other of this.#watches)
      if (other.directory === watch.directory && other.packed) this.#watches.delete(other);
    if (packed.length < Math.max(MIN_KEPT_NAMES, watch.mended)) this.#watches.delete(watch);
    else watch.packed = packed;
    let [listings, names] = [0, 0];
    for (const other of [...this.#watches].reverse()) {
      if (!other.packed) continue;
      names += other.packed.length;
      if (++listings > MAX_KEPT_LISTINGS || names > MAX_KEPT_NAMES) this.#watches.delete(other);
    }
  }
}
