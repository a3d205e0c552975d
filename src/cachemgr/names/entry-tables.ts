import { LRUCache } from "lru-cache";
import { numberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/** The node under a name, or 0 for a miss, and the change number at which that was true. */
export type EntryRecord = readonly [node: Id, asOf: number];

const MAX_HELD_DIRECTORY = 2000;
const MAX_HELD_ENTRIES = 20_000;

/** One directory's cached entries. A small directory is held in memory too, so that a missing name costs no search. */
export class EntryTable {
  readonly #table: Table<EntryRecord>;
  #held: Map<Name, EntryRecord> | undefined = new Map();
  /** One call asks for the same name several times. */
  #last: { readonly name: Name; readonly record: EntryRecord | undefined } | undefined;

  constructor(store: Store, directory: Id) {
    this.#table = new Table(store, `dir.${numberKey(directory)}`);
    for (const [name, record] of this.#table.rows()) if (!this.#hold(name, record)) break;
  }

  get heldCount(): number {
    return this.#held?.size ?? 0;
  }

  get(name: Name): EntryRecord | undefined {
    if (this.#held) return this.#held.get(name);
    if (this.#last?.name !== name) this.#last = { name, record: this.#table.get(name) };
    return this.#last.record;
  }

  set(name: Name, record: EntryRecord): void {
    this.#table.set(name, record);
    this.#last = undefined;
    this.#hold(name, record);
  }

  delete(name: Name): void {
    this.#table.delete(name);
    this.#last = undefined;
    this.#held?.delete(name);
  }

  /** In no particular order, and each name once, whatever changes meanwhile. */
  rows(): Iterable<[Name, EntryRecord]> {
    return this.#held ? [...this.#held] : this.#table.rows();
  }

  #hold(name: Name, record: EntryRecord): boolean {
    if (this.#held && this.#held.set(name, record).size > MAX_HELD_DIRECTORY) this.#held = undefined;
    return this.#held !== undefined;
  }
}

/** The tables of the directories that were used last. A table must not be kept across a call for another. */
export class EntryTables {
  readonly #recent = new LRUCache<Id, { readonly table: EntryTable; readonly counted: number }>({
    maxSize: MAX_HELD_ENTRIES,
    sizeCalculation: ({ counted }) => counted + 8,
  });

  constructor(private readonly store: Store) {}

  of(directory: Id): EntryTable {
    const known = this.#recent.get(directory);
    const table = known?.table ?? new EntryTable(this.store, directory);
    if (known?.counted !== table.heldCount) this.#recent.set(directory, { table, counted: table.heldCount });
    return table;
  }
}
