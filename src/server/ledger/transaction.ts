import { numberKey } from "../../platform/database.js";
import type { Change } from "./stored-view.js";
import type { KeyRange, Table, View } from "./view.js";

const GROUP_CHARACTERS = 1 + numberKey(0).length;

export type Wanted = readonly [table: Table<unknown>, key: string];

/** Uncommitted changes over a view. Reads see them, and they can be rolled back to any savepoint. */
export class Transaction implements View {
  /** By tag and key. */
  readonly changes = new Map<string, Change>();
  /** The changed keys of grouped tables, so that a scan need not look at all changes. */
  private readonly groups = new Map<string, Set<string>>();
  private readonly undo: [key: string, previous: Change | undefined][] = [];
  /** By tag and key: rows of the base, which nobody else writes meanwhile. */
  private known: Map<string, Promise<unknown>> | undefined;

  constructor(private readonly base: View) {}

  get<Value>(table: Table<Value>, key: string): Promise<Value | undefined> {
    const change = this.changes.get(table.tag + key);
    if (change) return Promise.resolve(change.value as Value | undefined);
    return (this.known?.get(table.tag + key) as Promise<Value | undefined> | undefined) ?? this.base.get(table, key);
  }

  /** Asks for these rows all at once, and remembers them, or that they are absent. */
  async readAhead(rows: readonly Wanted[]): Promise<void> {
    this.known ??= new Map();
    const reads: Promise<unknown>[] = [];
    for (const [table, key] of rows) {
      if (this.changes.has(table.tag + key) || this.known.has(table.tag + key)) continue;
      const read = this.base.get(table, key);
      this.known.set(table.tag + key, read);
      reads.push(read);
    }
    // A failure shows when its row is used.
    await Promise.allSettled(reads);
  }

  async scan<Value>(table: Table<Value>, range: KeyRange, limit: number): Promise<[string, Value][]> {
    const [from, to] = [table.tag + range.from, table.tag + range.to];
    const isGroup = table.grouped && from.length >= GROUP_CHARACTERS;
    const candidates = isGroup ? (this.groups.get(from.slice(0, GROUP_CHARACTERS)) ?? []) : this.changes.keys();
    const changed = [...candidates].filter((key) => key >= from && key < to && this.changes.has(key));
    if (changed.length === 0) return this.base.scan(table, range, limit);

    const deletions = changed.filter((key) => this.changes.get(key)?.value === undefined).length;
    const rows = new Map(await this.base.scan(table, range, limit + deletions));
    for (const key of changed) {
      const value = this.changes.get(key)?.value;
      if (value === undefined) rows.delete(key.slice(1));
      else rows.set(key.slice(1), value as Value);
    }
    return [...rows].sort(([a], [b]) => (a < b ? -1 : 1)).slice(0, limit);
  }

  /** Whether this transaction has put the row. */
  has(table: Table<unknown>, key: string): boolean {
    return this.changes.get(table.tag + key)?.value !== undefined;
  }

  put<Value>(table: Table<Value>, key: string, value: NoInfer<Value>): void {
    this.change(table, key, value);
  }

  delete(table: Table<unknown>, key: string): void {
    this.change(table, key, undefined);
  }

  savepoint(): number {
    return this.undo.length;
  }

  rollBack(savepoint: number): void {
    for (const [key, previous] of this.undo.splice(savepoint).reverse()) {
      if (previous) this.changes.set(key, previous);
      else this.changes.delete(key);
    }
  }

  private change(table: Table<unknown>, key: string, value: unknown): void {
    const fullKey = table.tag + key;
    this.undo.push([fullKey, this.changes.get(fullKey)]);
    this.changes.set(fullKey, { table, value });
    if (!table.grouped) return;
    const group = fullKey.slice(0, GROUP_CHARACTERS);
    this.groups.set(group, (this.groups.get(group) ?? new Set<string>()).add(fullKey));
  }
}
