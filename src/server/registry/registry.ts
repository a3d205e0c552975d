/**
 * Users, teams, devices, volumes and their leases. They are few and seldom change, so each server holds them all in memory.
 * A change commits only if the revision that it was worked out from still stands, and is worked out again if not. Others
 * follow by a journal of the latest changes.
 */
import { numberKey, type Write } from "../../platform/database.js";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";
import { StoredView } from "../ledger/stored-view.js";
import { Turnstile } from "../ledger/turnstile.js";
import { scanAll, type Table } from "../ledger/view.js";
import { GuardError } from "../stores/errors.js";
import type { Guard, MetaStore } from "../stores/meta-store.js";
import { JOURNAL_TAG, REGISTRY_TABLES, REVISION_KEY } from "./tables.js";

const JOURNAL_ROWS = 1000;
const ALL_KEYS = { from: "", to: "\xff" };

/** A table's tag, a key, and the new value or null to delete it. */
type Change = readonly [tag: string, key: string, value: unknown];

/** Collects a change. The registry shows none of it until all of it is durable. */
export class Edit {
  readonly changes: Change[] = [];

  put<Value>(table: Table<Value>, key: string, value: NoInfer<Value>): void {
    this.changes.push([table.tag, key, value]);
  }

  delete(table: Table<unknown>, key: string): void {
    this.changes.push([table.tag, key, null]);
  }
}

export type Watcher = (hasChanged: (table: Table<unknown>) => boolean) => void;

export class Registry {
  revision = 0;
  private tables = new Map<string, Map<string, unknown>>();
  private readonly turns = new Turnstile(1);
  private readonly watchers: Watcher[] = [];
  private nextRefresh: Promise<void> | undefined;

  private constructor(private readonly store: MetaStore) {}

  static async load(store: MetaStore): Promise<Registry> {
    const registry = new Registry(store);
    await registry.reload();
    await registry.refresh();
    return registry;
  }

  get<Value>(table: Table<Value>, key: string): Value | undefined {
    return this.all(table).get(key);
  }

  all<Value>(table: Table<Value>): ReadonlyMap<string, Value> {
    return this.tables.get(table.tag) as Map<string, Value>;
  }

  /** `watcher` runs as soon as a change shows, whoever has made it. */
  watch(watcher: Watcher): void {
    this.watchers.push(watcher);
  }

  /** Takes in all that others had changed when it was called. */
  refresh(): Promise<void> {
    if (this.nextRefresh) return this.nextRefresh;
    this.nextRefresh = this.turns.run(async () => {
      await undefined;
      this.nextRefresh = undefined;
      await this.catchUp();
    });
    return this.nextRefresh;
  }

  /** `work` may run more than once. Rejects with a `GuardError` if one of `guards` does not hold. */
  change<Result>(work: (edit: Edit) => Result, guards: readonly Guard[] = []): Promise<Result> {
    return this.turns.run(async () => {
      await this.catchUp();
      for (;;) {
        const [edit, revision] = [new Edit(), this.revision];
        const result = work(edit);
        try {
          if (edit.changes.length > 0) await this.commit(edit.changes, guards);
          return result;
        } catch (error) {
          if (error instanceof GuardError) await this.catchUp();
          if (this.revision === revision) throw error;
        }
      }
    });
  }

  private async commit(changes: readonly Change[], guards: readonly Guard[]): Promise<void> {
    const next = this.revision + 1;
    const writes = changes.map(
      ([tag, key, value]): Write => [tag + storedKey(key), value === null ? undefined : encodeRecord(value)],
    );
    writes.push([REVISION_KEY, encodeRecord(next)], [JOURNAL_TAG + numberKey(next), encodeRecord(changes)]);
    if (next > JOURNAL_ROWS) writes.push([JOURNAL_TAG + numberKey(next - JOURNAL_ROWS), undefined]);
    const unchanged: Guard = [REVISION_KEY, this.revision === 0 ? undefined : encodeRecord(this.revision)];
    await this.store.commit(writes, [unchanged, ...guards]);
    this.apply(changes);
  }

  private async catchUp(): Promise<void> {
    for (let more = true; more; ) {
      const from = JOURNAL_TAG + numberKey(this.revision + 1);
      const rows = await this.store.scan(from, `${JOURNAL_TAG}~`, 64);
      more = rows.length === 64;
      if (rows[0] && rows[0][0] !== from) {
        await this.reload();
        more = true;
      } else for (const [, bytes] of rows) this.apply(decodeRecord(bytes) as Change[]);
    }
  }

  /** What changes meanwhile may or may not be read, and is in the journal either way. */
  private async reload(): Promise<void> {
    const revision = await this.store.get(REVISION_KEY);
    const view = new StoredView(this.store);
    const tables = new Map<string, Map<string, unknown>>();
    for (const table of REGISTRY_TABLES) {
      const rows = new Map<string, unknown>();
      for await (const [key, value] of scanAll(view, table, ALL_KEYS))
        rows.set(Buffer.from(key, "latin1").toString(), value);
      tables.set(table.tag, rows);
    }
    this.tables = tables;
    this.revision = revision ? (decodeRecord(revision) as number) : 0;
    for (const watcher of this.watchers) watcher(() => true);
  }

  private apply(changes: readonly Change[]): void {
    for (const [tag, key, value] of changes) {
      if (value === null) this.tables.get(tag)?.delete(key);
      else this.tables.get(tag)?.set(key, value);
    }
    this.revision++;
    for (const watcher of this.watchers) watcher((table) => changes.some(([tag]) => tag === table.tag));
  }
}

/** Holds while a row is as this process has put it. `value` must be that very one, or it may encode to other bytes. */
export function guardOf<Value>(table: Table<Value>, key: string, value: Value): Guard {
  return [table.tag + storedKey(key), encodeRecord(value)];
}

/** Names are text, and a store's keys are bytes. */
function storedKey(key: string): string {
  return Buffer.from(key).toString("latin1");
}
