import type { Row, Write } from "../../platform/database.js";

/** A key and the value that it must have, or undefined if the row must be absent. */
export type Guard = readonly [key: string, expected: Buffer | undefined];

/** An ordered key-value store for all metadata. Keys are strings of code units 1 to 255, ordered by code unit. */
export interface MetaStore {
  get(key: string): Promise<Buffer | undefined>;
  /** The first `limit` rows from `from`, inclusive, to `to`, exclusive. */
  scan(from: string, to: string, limit: number): Promise<Row[]>;
  /**
   * Atomic with its guards, also between processes: if one does not hold just before the writes, it rejects with
   * `GuardError`. `writes` may be empty. Resolves when they are durable, though reads may see them sooner. After a
   * rejection none is seen, except that `UnavailableError` leaves the outcome open.
   */
  commit(writes: readonly Write[], guards?: readonly Guard[]): Promise<void>;
  /** Describes any damage to the store's own structure. */
  verify(): Promise<string[]>;
  close(): Promise<void>;
}
