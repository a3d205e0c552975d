import type { Row, Write } from "../../platform/database.js";

/** An ordered key-value store for all metadata. Keys are strings of code units 1 to 255, ordered by code unit. */
export interface MetaStore {
  get(key: string): Promise<Buffer | undefined>;
  /** The first `limit` rows from `from`, inclusive, to `to`, exclusive. */
  scan(from: string, to: string, limit: number): Promise<Row[]>;
  /** Atomic. Resolves when the writes are durable, though reads may see them sooner. After a rejection none is seen. */
  commit(writes: readonly Write[]): Promise<void>;
  /** Describes any damage to the store's own structure. */
  verify(): Promise<string[]>;
  close(): Promise<void>;
}
