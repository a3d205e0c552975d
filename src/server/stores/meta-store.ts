import type { Row, Write } from "../../platform/database.js";
import { GuardError } from "./errors.js";

/** A key and the value that it must have, or undefined if the row must be absent. */
export type Guard = readonly [key: string, expected: Buffer | undefined];

/** An ordered key-value store for all metadata. Keys are strings of code units 1 to 255, ordered by code unit. */
export interface MetaStore {
  /** Each call waits for a round trip, which gets that are made together share. */
  readonly isDistant?: boolean;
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

/** Sorts after every key that is shorter, and no back end need take longer ones. */
const END_OF_KEYS = "\xff".repeat(2048);

/** Every row, in order, `size` at a time. */
export async function* pagesOf(store: MetaStore, size: number): AsyncIterable<Row[]> {
  for (let from = ""; ; ) {
    const page = await store.scan(from, END_OF_KEYS, size);
    const last = page.at(-1);
    if (!last) return;
    yield page;
    from = `${last[0]}\x01`;
  }
}

export function isSameValue(a: Buffer | undefined, b: Buffer | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}

export function checkGuards(guards: readonly Guard[], valueAt: (key: string) => Buffer | undefined): void {
  for (const [key, expected] of guards) if (!isSameValue(valueAt(key), expected)) throw new GuardError(key);
}
