import { type Attributes, isDirectory } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Seen } from "../../protocol/handshake.js";
import { follows, type Id, isReadOnly, NONE, ROOT_VOLUME } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import { JOURNAL_SUFFIXES } from "../log/entry.js";
import { recent } from "../recent.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { type EntryRecord, EntryTables } from "./entry-tables.js";
import { MountPoints } from "./mount-points.js";
import type { ViewWatcher } from "./view.js";

/** A node as the server last showed it. */
export interface NodeRecord {
  readonly node: Attributes;
  /** Of a directory: every change after this one was this client's own, and is in the cached entries. */
  readonly floor: number;
  /** Of a directory: the change number as of which all its entries are cached. */
  readonly listedAt?: number;
  /** Of a directory: its entries were fetched on a guess, and no program has looked at them. */
  readonly isGuess?: boolean;
  /** Of a file: the last version that was wholly cached, to be served if a newer one cannot be fetched. */
  readonly held?: Id;
  /** Set if `held` belonged to another file, which had this directory and name. It stands in under that name alone. */
  readonly heldAs?: string;
  /** The file is gone, but what has become of its name is not known yet. Offline, it is still the best that can be served there. */
  readonly isGone?: boolean;
}

/** The names that a full listing will have to drop unless it renews them, so that its end need not look at all the rest. */
interface Leftovers {
  readonly asOf: number;
  readonly names: Set<Name>;
}

const UNKNOWN = Symbol("unknown");

/**
 * What is known of the server's committed state, apart from anything in the log. Replies arrive in any order, so each
 * fact carries the change number at which it was true, and an older one never replaces a newer.
 */
export class Metadata {
  readonly mounts: MountPoints;
  /** Hears of each node that is learned to have a name in a directory. */
  onEntry: ((directory: Id, node: Id) => void) | undefined;
  watcher: ViewWatcher | undefined;
  readonly #nodes: Table<NodeRecord>;
  readonly #entries: EntryTables;
  readonly #server: Table<Seen>;
  readonly #seen = new Map<number, Seen | undefined>();
  /** Of nodes that have no record: lately forgotten, or about to be asked for. */
  readonly #volumes = recent<Id, number>(20_000);
  readonly #recent = recent<Id, NodeRecord | typeof UNKNOWN>(8000);
  readonly #leftovers = new Map<Id, Leftovers>();

  constructor(
    store: Store,
    /** Whether a node that is gone is to be shown all the same. */
    private readonly lingers: (node: Attributes) => boolean = () => false,
  ) {
    this.#entries = new EntryTables(store);
    this.#nodes = new Table(store, "nodes");
    this.#server = new Table(store, "server");
    this.mounts = new MountPoints(store);
  }

  seen(volume: number): Seen | undefined {
    if (!this.#seen.has(volume)) this.#seen.set(volume, this.#server.get(seenKey(volume)));
    return this.#seen.get(volume);
  }

  /** What is learned of a volume from now on comes from this run of it. */
  enterRun(volume: number, run: string): void {
    const seen = this.seen(volume);
    if (run !== seen?.run && !isReadOnly(volume)) this.#see(volume, { run, change: seen?.change ?? 0 });
  }

  #see(volume: number, seen: Seen): void {
    this.#seen.set(volume, seen);
    this.#server.set(seenKey(volume), seen);
  }

  volumeOf(id: Id): number | undefined {
    return this.#stored(id)?.node.volume ?? this.mounts.ofRoot(id)?.volume ?? this.#volumes.get(id);
  }

  expect(id: Id, volume: number): void {
    this.#volumes.set(id, volume);
  }

  /** Spares a search for a node that has only just been given its identifier. */
  noteNew(id: Id): void {
    this.#recent.set(id, UNKNOWN);
  }

  get(id: Id): NodeRecord | undefined {
    const record = this.#stored(id);
    return record?.isGone && !this.lingers(record.node) ? undefined : record;
  }

  #stored(id: Id): NodeRecord | undefined {
    let record = this.#recent.get(id);
    if (!record) {
      record = this.#nodes.get(id) ?? UNKNOWN;
      this.#recent.set(id, record);
    }
    return record === UNKNOWN ? undefined : record;
  }

  *all(): Generator<NodeRecord> {
    for (const [, record] of this.#nodes.rows()) yield record;
  }

  /**
   * `before`: the node had that change number before this client's own updates gave it this one. `isHeld` says that its
   * version is wholly cached, which spares `hold` a second record.
   */
  learn(node: Attributes, before = node.change, isHeld = false): void {
    const stored = this.#stored(node.id);
    const old = stored?.isGone ? undefined : stored;
    // Only a device that breaks the protocol can make this so, perhaps to have a file's next contents sent its way.
    if (old && old.node.volume !== node.volume) throw new FsError("EIO", `two volumes both have a node ${node.id}`);
    if (old?.node.withheld && !node.withheld && old.node.change === node.change) this.#put({ ...old, node });
    if (old && old.node.change >= node.change) return;
    this.mounts.learn(node);
    this.#reach(node.volume, node.change);
    const floor = old?.node.change === before ? old.floor : before;
    if (old) this.#put({ ...old, node, floor });
    else this.#put(isHeld ? { node, floor, held: node.version } : { node, floor });
  }

  hold(id: Id, version: Id): void {
    const record = this.#stored(id);
    if (!record || (record.held === version && !record.heldAs)) return;
    // The download of an older version may end last.
    const isOvertaken = version !== record.node.version && !record.heldAs && holdsLaterThan(record, version);
    if (!isOvertaken) this.#put({ ...record, held: version, heldAs: undefined });
  }

  setGuess(directory: Id, isGuess: boolean): void {
    const record = this.get(directory);
    if (record && (record.isGuess ?? false) !== isGuess) this.#put({ ...record, isGuess });
  }

  /** Whether the node is known only from a listing that was a guess. */
  isUnused(node: Attributes | undefined): boolean {
    return node !== undefined && node.parent !== NONE && this.get(node.parent)?.isGuess === true;
  }

  /** Whether a listing of the directory is cached that something other than a guess has used. */
  wasVisited(directory: Id): boolean {
    const record = this.get(directory);
    return record?.listedAt !== undefined && !record.isGuess;
  }

  /** The last wholly cached version of a file, or of the one that it replaced. */
  heldVersion({ id, parent, name }: Attributes): Id | undefined {
    const { held, heldAs } = this.get(id) ?? {};
    return heldAs === undefined || heldAs === placeKey({ parent, name }) ? held : undefined;
  }

  /** After another's save by rename, the old file is still the best that can be served offline under that name. */
  passOnHeld(directory: Id, entries: readonly (readonly [Name, Id])[]): void {
    if (this.get(directory)?.listedAt === undefined) return;
    for (const [name, node] of entries) {
      const record = this.get(node);
      if (!record || record.held !== undefined) continue;
      const old = this.entry(directory, name)?.node;
      const held = old && old !== node ? this.#stored(old)?.held : undefined;
      if (held !== undefined) this.#put({ ...record, held, heldAs: placeKey({ parent: directory, name }) });
    }
  }

  /** A version has become wholly cached after another file has taken its file's name. */
  holdForSuccessor({ id, parent, name, version }: Attributes): void {
    const successor = this.entry(parent, name)?.node ?? NONE;
    const record = this.#stored(successor);
    if (record && successor !== id && (record.held === undefined || record.heldAs) && !holdsLaterThan(record, version))
      this.#put({ ...record, held: version, heldAs: placeKey({ parent, name }) });
  }

  /** Keeps the record of a node that is gone, if it may, until its directory is listed again. Returns that directory if so. */
  keepInDoubt(id: Id): Id | undefined {
    const record = this.#stored(id);
    if (!record || !this.#mayStay(record)) return undefined;
    if (!record.isGone) this.#put({ ...record, isGone: true });
    return record.node.parent;
  }

  /** Whether it is gone, and its record has stayed. */
  isInDoubt(id: Id): boolean {
    return id !== NONE && this.#stored(id)?.isGone === true;
  }

  settle(id: Id): void {
    if (this.isInDoubt(id)) this.forget(id);
  }

  /** A database's journal that came back would be applied to it. */
  #mayStay({ held, node: { id, parent, name } }: NodeRecord): boolean {
    if (held === undefined || JOURNAL_SUFFIXES.some((suffix) => name.endsWith(suffix))) return false;
    return this.get(parent)?.listedAt !== undefined && this.entry(parent, name)?.node === id;
  }

  forget(id: Id): void {
    const record = this.#stored(id);
    if (!record) return;
    if (isDirectory(record.node.mode)) {
      const table = this.#entries.of(id);
      for (const [name, [child]] of table.rows()) {
        this.settle(child);
        table.delete(name);
        this.watcher?.nameChanged(id, name);
      }
    }
    this.watcher?.nodeChanged(id);
    this.mounts.forget(record.node);
    if (record.node.volume !== ROOT_VOLUME) this.expect(id, record.node.volume);
    this.#nodes.delete(id);
    this.#recent.set(id, UNKNOWN);
  }

  /** The node under a name, and whether that agrees with the directory's cached attributes. Undefined if not known. */
  entry(directory: Id, name: Name): { readonly node: Id; readonly current: boolean } | undefined {
    const record = this.get(directory);
    if (!record) return undefined;
    const found = this.#entries.of(directory).get(name);
    if (!found && record.listedAt === undefined) return undefined;
    if (found) this.#place(found[0], record.node.volume);
    return { node: found?.[0] ?? NONE, current: Math.max(found?.[1] ?? 0, record.listedAt ?? 0) >= record.floor };
  }

  isListed(directory: Id): boolean {
    const record = this.get(directory);
    return record?.listedAt !== undefined && record.listedAt >= record.floor;
  }

  *entries(directory: Id): Generator<[Name, Id]> {
    const volume = this.volumeOf(directory) ?? ROOT_VOLUME;
    for (const [name, [node]] of this.#entries.of(directory).rows()) {
      this.#place(node, volume);
      if (node !== NONE) yield [name, node];
    }
  }

  /** Entries as of a change number. `whole`: with them, all of the directory is known as of then. */
  learnEntries(directory: Id, entries: readonly (readonly [Name, Id])[], asOf: number, whole: boolean): void {
    const record = this.get(directory);
    if (!record || (record.listedAt ?? 0) > asOf) return;
    this.#reach(record.node.volume, asOf);
    const table = this.#entries.of(directory);
    const leftovers = this.#leftovers.get(directory);
    for (const [name, node] of entries) {
      const old = table.get(name);
      if (old && old[1] > asOf) continue;
      if (leftovers && isOutdated([node, asOf], leftovers.asOf)) leftovers.names.add(name);
      else leftovers?.names.delete(name);
      if (node !== NONE || !whole) table.set(name, [node, asOf]);
      else if (old) table.delete(name);
      if (node !== (old?.[0] ?? NONE)) this.watcher?.nameChanged(directory, name);
      if (old && old[0] !== node) this.settle(old[0]);
      if (node !== NONE) this.onEntry?.(directory, node);
    }
    if (whole && record.listedAt !== asOf) this.#put({ ...record, listedAt: asOf });
  }

  /** Before the first page of a full listing that has several. `forgetLeftovers` must follow, however it ends. */
  watchLeftovers(directory: Id, asOf: number): void {
    this.#leftovers.set(directory, { asOf, names: new Set(this.#outdated(directory, asOf)) });
  }

  forgetLeftovers(directory: Id): void {
    this.#leftovers.delete(directory);
  }

  /** Ends a listing that began at `asOf`. After a full one, older entries that it did not renew are gone. */
  finishListing(directory: Id, asOf: number, full: boolean): void {
    const leftovers = this.#leftovers.get(directory);
    const outdated = !full ? [] : leftovers?.asOf === asOf ? leftovers.names : this.#outdated(directory, asOf);
    this.learnEntries(
      directory,
      Array.from(outdated, (name) => [name, NONE]),
      asOf,
      true,
    );
  }

  /** A name outlasts the record of a node that was out of this user's reach for a while, and then alone tells its volume. */
  #place(id: Id, volume: number): void {
    if (volume !== ROOT_VOLUME && id !== NONE && !this.get(id)) this.expect(id, volume);
  }

  *#outdated(directory: Id, asOf: number): Generator<Name> {
    for (const [name, record] of this.#entries.of(directory).rows()) if (isOutdated(record, asOf)) yield name;
  }

  #reach(volume: number, change: number): void {
    const seen = this.seen(volume);
    if (seen && change > seen.change) this.#see(volume, { ...seen, change });
  }

  #put(record: NodeRecord): void {
    this.#nodes.set(record.node.id, record);
    this.#recent.set(record.node.id, record);
    this.watcher?.nodeChanged(record.node.id);
  }
}

export function placeKey({ parent, name }: Pick<Attributes, "parent" | "name">): string {
  return `${parent}/${name}`;
}

function holdsLaterThan({ node, held = NONE }: NodeRecord, version: Id): boolean {
  return held !== NONE && (held === node.version || follows(held, version));
}

function isOutdated([node, at]: EntryRecord, listedAt: number): boolean {
  return at < listedAt || (node === NONE && at === listedAt);
}

function seenKey(volume: number): string {
  return volume === ROOT_VOLUME ? "seen" : `seen.${volume}`;
}
