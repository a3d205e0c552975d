import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import { type Contents, placementOf } from "../contents/blob.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { ViewWatcher } from "../names/view.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { Condition } from "../waiting.js";
import {
  aliased,
  Entry,
  isStore,
  type LoggedStore,
  type LoggedUpdate,
  type LogRecord,
  nodeLeftAt,
  nodeOf,
  nodesOf,
  originOf,
  placesOf,
  valueBytesOf,
  versionsReplaced,
  volumeOf,
} from "./entry.js";
import { Order } from "./order.js";
import { type LogRow, placementIn, recordIn, rowOf } from "./rows.js";

/** What the log holds for the names in one directory. */
export interface DirectoryChanges {
  readonly entries: Set<Entry>;
  /** Most names have one entry, which needs no list. */
  readonly names: Map<Name, Entry | Entry[]>;
  /** The last update that changed it. */
  latest: LoggedUpdate;
  subdirectories: number;
}

export interface LogListener {
  added(entry: Entry): void;
  removed(entry: Entry, committed: boolean): void;
}

const NO_ENTRIES: readonly Entry[] = [];

/** The updates that are not committed yet, in the order in which they were made. */
export class Log {
  /** An entry has left, or has been refused. */
  readonly progress = new Condition();
  listener: LogListener | undefined;
  /** Hears when a node's entries have changed, or the server's state under them is about to. */
  onNodeChanged: ((id: Id) => void) | undefined;
  watcher: ViewWatcher | undefined;
  readonly #table: Table<LogRow>;
  readonly #entries = new Map<Id, Entry>();
  readonly #byNode = new Map<Id, Entry[]>();
  readonly #byDirectory = new Map<Id, DirectoryChanges>();
  readonly #directoryMoves: Entry[] = [];
  readonly order: Order = new Order(this, this.#directoryMoves);
  /** How many entries each volume has. */
  readonly #volumes = new Map<number, number>();
  #bytes = 0;
  #valueBytes = 0;
  readonly #overtaken = new Set<Entry>();

  constructor(
    store: Store,
    private readonly cache: ContentCache,
  ) {
    this.#table = new Table(store, "log");
    let record: LogRecord | undefined;
    for (const row of this.#table.values()) {
      const placement = placementIn(row);
      record = recordIn(row, record?.update);
      this.#add(record, placement && cache.pin(placement)).maybeSent = true;
    }
  }

  get size(): number {
    return this.#entries.size;
  }

  /** The size of the contents that it holds. */
  get bytes(): number {
    return this.#bytes;
  }

  /** The size of the extended attributes and link targets that it holds, which unlike contents are in memory. */
  get valueBytes(): number {
    return this.#valueBytes;
  }

  entries(): IterableIterator<Entry> {
    return this.#entries.values();
  }

  /** Those that it has updates to. */
  volumes(): number[] {
    return [...this.#volumes.keys()];
  }

  *ofVolume(volume: number): Generator<Entry> {
    if (this.#volumes.has(volume))
      for (const entry of this.#entries.values()) if (volumeOf(entry) === volume) yield entry;
  }

  get(id: Id): Entry | undefined {
    return this.#entries.get(id);
  }

  /** Oldest first. A list grows only at its end, and a new one takes its place if its entries are redirected. */
  ofNode(id: Id): readonly Entry[] {
    return this.#byNode.get(id) ?? NO_ENTRIES;
  }

  /** A node's last store gives it its version in the view, which spares a search. */
  lastStoreOf(id: Id, version: Id | undefined): Entry | undefined {
    const entry = this.#entries.get(version ?? NONE);
    return entry && isStore(entry) && nodeOf(entry.record.update) === id ? entry : undefined;
  }

  ofDirectory(id: Id): DirectoryChanges | undefined {
    return this.#byDirectory.get(id);
  }

  mentions(id: Id): boolean {
    return this.#byNode.has(id) || this.#byDirectory.has(id);
  }

  /** The entries that change a node, or the names in it. */
  touching(id: Id): readonly Entry[] {
    const inside = this.#byDirectory.get(id)?.entries;
    return inside ? [...this.ofNode(id), ...inside] : this.ofNode(id);
  }

  ofName(directory: Id, name: Name): readonly Entry[] {
    const found = this.#byDirectory.get(directory)?.names.get(name) ?? NO_ENTRIES;
    return found instanceof Entry ? [found] : found;
  }

  /** The server has news of a node that did not come with a commit. */
  noteNews(id: Id): void {
    this.onNodeChanged?.(id);
    for (const entry of this.touching(id)) {
      entry.overtaken ||= entry.maybeSent;
      if (entry.overtaken) this.#overtaken.add(entry);
    }
  }

  get hasOvertaken(): boolean {
    return this.#overtaken.size > 0;
  }

  /** Every node and directory that it changes. */
  touched(): Id[] {
    return [...this.#byNode.keys(), ...this.#byDirectory.keys()];
  }

  /** The node that the log leaves under a name, or 0 for none. Undefined if it does not touch the name. */
  nodeAt(directory: Id, name: Name): Id | undefined {
    const update = this.ofName(directory, name).at(-1)?.record.update;
    return update && nodeLeftAt(update, directory, name);
  }

  /** Takes over the pin of `contents`. */
  append(record: LogRecord, contents?: Contents): Entry {
    this.#table.insert(record.update.id, rowOf(record, contents && placementOf(contents)));
    const entry = this.#add(record, contents);
    this.listener?.added(entry);
    return entry;
  }

  remove(entry: Entry, committed: boolean): void {
    this.#table.delete(entry.id);
    this.#entries.delete(entry.id);
    this.#unindex(entry);
    this.#count(entry, -1);
    this.#overtaken.delete(entry);
    this.order.removed(entry);
    this.listener?.removed(entry, committed);
    if (entry.contents) this.cache.unpin(entry.contents.blob);
    this.progress.notify();
  }

  /** Points the entries that name merged nodes at the nodes that they became. */
  redirect(merged: ReadonlyMap<Id, Id>): void {
    const entries = [...new Set([...merged.keys()].flatMap((id) => this.touching(id)))].sort(byAge);
    for (const entry of entries) this.#unindex(entry);
    for (const entry of entries) {
      this.#amend(entry, { update: aliased(entry.record.update, (id) => merged.get(id) ?? id) });
      this.#index(entry);
    }
    if (entries.length > 0) this.#restoreOrder(entries.map(({ record }) => record.update));
  }

  #amend(entry: Entry, changes: Partial<LogRecord>): void {
    entry.record = { ...entry.record, ...changes };
    this.#table.set(entry.id, rowOf(entry.record, placementIn(this.#table.get(entry.id) as LogRow)));
  }

  /** For a file's last store, if that has not been sent. */
  restamp(store: Entry, changes: Partial<Pick<LoggedStore, "mtimeNs" | "home">>): void {
    this.#amend(store, { update: { ...(store.record.update as LoggedStore), ...changes } });
  }

  /** Drops a store for the next of its file, which then replaces what it would have. False if none builds on it. */
  foldIntoNext(store: Entry): boolean {
    const next = this.order.after(store, nodeOf(store.record.update)).find(isStore);
    const update = next?.record.update;
    if (!next || update?.kind !== "store" || !update.seen.includes(store.id) || this.order.isLastChance(store))
      return false;
    const own = update.seen.filter((version) => version !== store.id);
    this.#amend(next, { update: { ...update, seen: versionsReplaced([store], own) }, origin: originOf(store) });
    this.remove(store, false);
    return true;
  }

  /** The entries of these updates have just been put at the ends of their lists. */
  #restoreOrder(updates: readonly LoggedUpdate[]): void {
    for (const id of new Set(updates.flatMap(nodesOf))) this.#byNode.set(id, this.ofNode(id).toSorted(byAge));
    const places = updates.flatMap(placesOf);
    for (const [directory, name] of places) {
      const found = this.#byDirectory.get(directory)?.names.get(name);
      if (Array.isArray(found)) found.sort(byAge);
    }
    for (const directory of new Set(places.map(([directory]) => directory))) {
      const changes = this.#byDirectory.get(directory) as DirectoryChanges;
      const entries = [...changes.entries].sort(byAge);
      const latest = (entries.at(-1) as Entry).record.update;
      this.#byDirectory.set(directory, { ...changes, entries: new Set(entries), latest });
    }
    this.#directoryMoves.sort(byAge);
  }

  #add(record: LogRecord, contents: Contents | undefined): Entry {
    const entry = new Entry(record, contents);
    this.order.added(entry, contents && this.cache.gaps.of(contents.blob.id)?.origin.node);
    this.#entries.set(entry.id, entry);
    this.#index(entry);
    this.#count(entry, 1);
    return entry;
  }

  #count(entry: Entry, step: number): void {
    this.#bytes += step * (entry.contents?.size ?? 0);
    this.#valueBytes += step * valueBytesOf(entry.record.update);
    const count = (this.#volumes.get(volumeOf(entry)) ?? 0) + step;
    if (count > 0) this.#volumes.set(volumeOf(entry), count);
    else this.#volumes.delete(volumeOf(entry));
  }

  #index(entry: Entry): void {
    const { update, isDirectory } = entry.record;
    for (const id of nodesOf(update)) {
      push(this.#byNode, id, entry);
      this.#noteChanged(id);
    }
    for (const [directory, name] of placesOf(update)) {
      this.watcher?.nameChanged(directory, name);
      const changes = this.#byDirectory.get(directory) ?? {
        entries: new Set(),
        names: new Map(),
        latest: update,
        subdirectories: 0,
      };
      this.#byDirectory.set(directory, changes);
      changes.entries.add(entry);
      changes.latest = update;
      if (changes.names.has(name)) push(changes.names, name, entry);
      else changes.names.set(name, entry);
    }
    this.#countSubdirectories(entry, 1);
    if (update.kind === "rename" && isDirectory) this.#directoryMoves.push(entry);
  }

  #unindex(entry: Entry): void {
    const { update, isDirectory } = entry.record;
    this.#countSubdirectories(entry, -1);
    for (const id of nodesOf(update)) {
      pull(this.#byNode, id, entry);
      this.#noteChanged(id);
    }
    for (const [directory, name] of placesOf(update)) {
      this.watcher?.nameChanged(directory, name);
      const changes = this.#byDirectory.get(directory);
      if (!changes) continue;
      changes.entries.delete(entry);
      pull(changes.names, name, entry);
      if (changes.entries.size === 0) this.#byDirectory.delete(directory);
    }
    if (update.kind === "rename" && isDirectory) this.#directoryMoves.splice(this.#directoryMoves.indexOf(entry), 1);
  }

  #noteChanged(id: Id): void {
    this.onNodeChanged?.(id);
    this.watcher?.nodeChanged(id);
  }

  #countSubdirectories({ record: { update, isDirectory } }: Entry, sign: number): void {
    if (!isDirectory) return;
    const add = (directory: Id, count: number): void => {
      const changes = this.#byDirectory.get(directory);
      if (changes) changes.subdirectories += sign * count;
    };
    if (update.kind === "create") add(update.directory, 1);
    if (update.kind === "remove" || update.kind === "rename") add(update.directory, -1);
    if (update.kind === "rename" && !update.replaces) add(update.toDirectory, 1);
  }
}

function byAge(one: Entry, other: Entry): number {
  return one.id - other.id;
}

function listIn<Key>(lists: Map<Key, Entry | Entry[]>, key: Key): Entry[] | undefined {
  const found = lists.get(key);
  return found instanceof Entry ? [found] : found;
}

function push<Key>(lists: Map<Key, Entry | Entry[]>, key: Key, entry: Entry): void {
  const list = listIn(lists, key);
  // Most lists stay this short, and a push would make room for sixteen more.
  if (!list) lists.set(key, [entry]);
  else if (list.length === 1) lists.set(key, [list[0] as Entry, entry]);
  else list.push(entry);
}

function pull<Key>(lists: Map<Key, Entry | Entry[]>, key: Key, entry: Entry): void {
  const list = listIn(lists, key) ?? [];
  // The oldest leaves when it is committed, and one of the newest when it is superseded.
  const index = list[0] === entry ? 0 : list.lastIndexOf(entry);
  if (index >= 0) list.splice(index, 1);
  if (list.length === 0) lists.delete(key);
}
