import { firstIndex } from "../../platform/search.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { type Entry, isStore, JOURNAL_SUFFIXES, nodeOf, nodesOf, placesOf, victimOf, volumeOf } from "./entry.js";
import type { Log } from "./log.js";

const MAX_PAIRED_STORES = 16;
const PAIRED_PART_OF_CACHE = 1 / 16;

/** Which of a log's updates must keep their order. */
export class Order {
  /** The cache's limit. */
  cacheBytes = (): number => 0;
  /** The stores that the server is to make from another file's chunks, and that file. */
  readonly #copies = new Map<Entry, Id>();
  /** By heir, the delete that will give it a stand-in. */
  readonly #bequests = new Map<Id, Entry>();

  constructor(
    private readonly log: Log,
    private readonly directoryMoves: readonly Entry[],
  ) {}

  /** `origin` is the file that has whatever the cache lacks of its contents. */
  added(entry: Entry, origin: Id | undefined): void {
    if (origin !== undefined && origin !== nodeOf(entry.record.update)) this.#copies.set(entry, origin);
    const heir = heirOf(entry);
    if (heir !== undefined) this.#bequests.set(heir, entry);
  }

  removed(entry: Entry): void {
    this.#copies.delete(entry);
    const heir = heirOf(entry);
    if (heir !== undefined && this.#bequests.get(heir) === entry) this.#bequests.delete(heir);
  }

  bequestTo(heir: Id): Entry | undefined {
    return this.#bequests.get(heir);
  }

  /** The entries without which this one would do something else. What they depend on in turn is left out. */
  dependencies(entry: Entry): Entry[] {
    const { update, isDirectory, links, shiftsRights, followsStore, partner } = entry.record;
    const found: (Entry | undefined)[] = [];
    if (update.kind === "store") {
      found.push(
        this.log.get(update.node),
        previous(this.log.ofNode(update.node), entry, isStore),
        this.rightsFor(entry),
        partner === undefined ? undefined : previous(this.log.ofNode(partner), entry, isStore),
      );
      // A journal that the server still has would be applied to this later database.
      if (update.seen[0] !== NONE || update.seen.length > 1)
        for (const suffix of JOURNAL_SUFFIXES)
          found.push(previous(this.log.ofName(update.home.directory, update.home.name + suffix), entry, isRemove));
    } else {
      for (const id of nodesOf(update)) found.push(previous(this.log.ofNode(id), entry, (other) => !isStore(other)));
      for (const [directory, name] of placesOf(update))
        found.push(this.log.get(directory), previous(this.log.ofName(directory, name), entry));
      const victim = victimOf(update);
      if (victim !== undefined && links === 0) {
        found.push(...this.#needing(victim, entry), this.#bequests.get(victim));
        for (const inside of this.log.ofDirectory(victim)?.entries ?? []) found.push(inside);
      }
      const heir = heirOf(entry);
      if (heir !== undefined) found.push(previous(this.log.ofNode(heir), entry, (other) => !isStore(other)));
      if (followsStore) found.push(previous(this.log.ofNode(nodeOf(update)), entry, isStore));
      if (shiftsRights) for (const id of nodesOf(update)) found.push(...this.#needing(id, entry));
      // Out of order, two moves of directories could look like a cycle.
      if (update.kind === "rename" && isDirectory)
        found.push(previous(this.directoryMoves, entry, (other) => volumeOf(other) === volumeOf(entry)));
    }
    return found.filter(
      (other): other is Entry =>
        other !== undefined && other.id < entry.id && (!other.refusal || cannotDoWithout(entry, other)),
    );
  }

  /** The name change that a store needs to have committed, even for its parts, since it may have given the right to make them. */
  rightsFor(store: Entry): Entry | undefined {
    return previous(this.log.ofNode(nodeOf(store.record.update)), store, ({ record }) => record.shiftsRights === true);
  }

  /** The file from whose chunks the server is to make a store, if that is another. */
  sourceOf(store: Entry): Id | undefined {
    return this.#copies.get(store);
  }

  /** Whether a later store must not take this one's place, since a rename follows it. */
  isFollowed(store: Entry): boolean {
    return this.after(store, nodeOf(store.record.update)).some(({ record }) => record.followsStore);
  }

  /** Whether the server needs a store in between those of its partner. Past a limit, such a pair is left to be right only in the end. */
  isBetween(store: Entry, partner: Id | undefined): boolean {
    if (partner === undefined || !this.after(store, partner).some(isStore)) return false;
    const entries = this.log.ofNode(nodeOf(store.record.update));
    if (entries.length > MAX_PAIRED_STORES) return false;
    let extraBytes = -(store.contents?.size ?? 0);
    for (const blob of new Set(entries.map(({ contents }) => contents?.blob))) extraBytes += blob?.bytes ?? 0;
    return extraBytes <= PAIRED_PART_OF_CACHE * this.cacheBytes();
  }

  /** Whether a later store cannot, since it is a copy whose source is out of reach by then. */
  isLastChance(store: Entry): boolean {
    return this.after(store, this.sourceOf(store) ?? NONE).some(({ record }) => record.shiftsRights);
  }

  /** The entries of a node that are later than this one. */
  after(entry: Entry, node: Id): Entry[] {
    const entries = this.log.ofNode(node);
    return entries.slice(firstIndex(entries, ({ id }) => id > entry.id));
  }

  /** The stores that need a file to be still within reach: its last before `entry`, and the copies of it. */
  #needing(file: Id, entry: Entry): (Entry | undefined)[] {
    const found = [previous(this.log.ofNode(file), entry, isStore)];
    for (const [copy, source] of this.#copies) if (source === file) found.push(copy);
    return found;
  }
}

/** What destroys a file only waits for the stores of others. If a quota has refused one, it may be what makes room for that. */
export function cannotDoWithout({ record }: Entry, dependency: Entry): boolean {
  const victim = victimOf(record.update);
  if (victim === undefined || record.shiftsRights || !isStore(dependency)) return true;
  return nodeOf(dependency.record.update) === victim;
}

function isRemove({ record }: Entry): boolean {
  return record.update.kind === "remove";
}

function heirOf({ record: { update } }: Entry): Id | undefined {
  return update.kind === "remove" ? update.heir?.node : undefined;
}

function previous(list: readonly Entry[], entry: Entry, test?: (other: Entry) => boolean): Entry | undefined {
  for (let index = firstIndex(list, (other) => other.id >= entry.id) - 1; index >= 0; index--) {
    const other = list[index];
    if (other && (test?.(other) ?? true)) return other;
  }
  return undefined;
}
