import { LRUCache } from "lru-cache";
import type { Write } from "../../platform/database.js";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";
import type { MetaStore } from "../stores/meta-store.js";
import type { KeyRange, Table, View } from "./view.js";

const CACHE_BYTES = 8 * 1024 * 1024;
/** Roughly what a decoded record costs beyond its encoded size. */
const RECORD_OVERHEAD_BYTES = 1000;
const MAX_ABSENT = 20_000;

export interface Change {
  readonly table: Table<unknown>;
  /** Undefined deletes the row. */
  readonly value: unknown;
}

/** Decoded records, for all the volumes of a server. */
export class RecordCache {
  readonly rows = new LRUCache<string, { readonly value: unknown }>({ maxSize: CACHE_BYTES });
  /** Rows that were lately looked for in vain. */
  readonly absent = new Set<string>();
  private users = 0;

  /** A prefix of keys that nobody has had, so that a volume which is opened again finds nothing old. */
  newPrefix(): string {
    return `${this.users++} `;
  }
}

/** What a metadata store holds, as decoded records. Only the one writer of a store may give it a cache. */
export class StoredView implements View {
  /** Of the reads of tables that are cached. */
  readonly counts = { hits: 0, misses: 0 };
  private readonly cache: RecordCache["rows"] | undefined;
  private readonly absent: RecordCache["absent"] | undefined;
  private readonly prefix: string;

  constructor(
    private readonly store: MetaStore,
    cache?: RecordCache,
  ) {
    this.cache = cache?.rows;
    this.absent = cache?.absent;
    this.prefix = cache?.newPrefix() ?? "";
  }

  async get<Value>(table: Table<Value>, key: string): Promise<Value | undefined> {
    const fullKey = table.tag + key;
    const cache = table.cached ? this.cache : undefined;
    const hit = cache?.get(this.prefix + fullKey);
    if (cache) this.counts[hit ? "hits" : "misses"]++;
    if (hit) return hit.value as Value;
    const absent = table.remembersAbsence ? this.absent : undefined;
    if (absent?.has(this.prefix + fullKey)) return undefined;
    const bytes = await this.store.get(fullKey);
    if (!bytes) {
      if (absent?.size === MAX_ABSENT) absent.clear();
      absent?.add(this.prefix + fullKey);
      return undefined;
    }
    const value = decodeRecord(bytes) as Value;
    cache?.set(this.prefix + fullKey, { value }, { size: bytes.length + RECORD_OVERHEAD_BYTES });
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
      if (table.cached) this.cache?.delete(this.prefix + key);
      if (table.remembersAbsence) this.absent?.delete(this.prefix + key);
    }
    await this.store.commit(writes);
  }
}
