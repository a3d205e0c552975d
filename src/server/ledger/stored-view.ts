import { LRUCache } from "lru-cache";
import type { Write } from "../../platform/database.js";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";
import type { MetaStore } from "../stores/meta-store.js";
import type { KeyRange, Table, View } from "./view.js";

const CACHE_BYTES = 8 * 1024 * 1024;
/** Roughly what a decoded record costs beyond its encoded size. */
const RECORD_OVERHEAD_BYTES = 1000;

export interface Change {
  readonly table: Table<unknown>;
  /** Undefined deletes the row. */
  readonly value: unknown;
}

/** What a metadata store holds, as decoded records. */
export class StoredView implements View {
  /** Of the reads of tables that are cached. */
  readonly counts = { hits: 0, misses: 0 };
  private readonly cache = new LRUCache<string, { readonly value: unknown }>({ maxSize: CACHE_BYTES });

  constructor(private readonly store: MetaStore) {}

  async get<Value>(table: Table<Value>, key: string): Promise<Value | undefined> {
    const fullKey = table.tag + key;
    const hit = table.cached ? this.cache.get(fullKey) : undefined;
    if (table.cached) this.counts[hit ? "hits" : "misses"]++;
    if (hit) return hit.value as Value;
    const bytes = await this.store.get(fullKey);
    if (!bytes) return undefined;
    const value = decodeRecord(bytes) as Value;
    if (table.cached) this.cache.set(fullKey, { value }, { size: bytes.length + RECORD_OVERHEAD_BYTES });
    return value;
  }

  async scan<Value>(table: Table<Value>, { from, to }: KeyRange, limit: number): Promise<[string, Value][]> {
    const rows = await this.store.scan(table.tag + from, table.tag + to, limit);
    return rows.map(([key, bytes]) => [key.slice(1), decodeRecord(bytes) as Value]);
  }

  /** `changes` is keyed by tag and key. */
  async commit(changes: ReadonlyMap<string, Change>): Promise<void> {
    if (changes.size === 0) return;
    const writes: Write[] = [];
    for (const [key, { table, value }] of changes) {
      writes.push([key, value === undefined ? undefined : encodeRecord(value)]);
      // The new value is not cached, since its buffers may be slices that would keep a whole message alive.
      if (table.cached) this.cache.delete(key);
    }
    await this.store.commit(writes);
  }
}
