import { numberKey } from "../../platform/database.js";

/** The rows whose keys start with one letter. Values are shared with caches, and so are never changed in place. */
export interface Table<Value> {
  readonly tag: string;
  /** Read often, and written by this process alone. */
  readonly cached?: boolean;
  /** Written by this process alone, which looks for a new row twice before it adds it. */
  readonly remembersAbsence?: boolean;
  /** Keys start with a number, and are scanned within it. */
  readonly grouped?: boolean;
  /** Only carries the type. */
  readonly value?: Value;
}

export interface KeyRange {
  readonly from: string;
  /** Exclusive. */
  readonly to: string;
}

/** Keys of every table start with a letter, a digit, `-` or `_`. */
export const EVERYTHING: KeyRange = { from: "", to: "~" };

/** The keys that start with a number, from `suffix` on. */
export function groupRange(group: number, suffix = ""): KeyRange {
  return { from: numberKey(group) + suffix, to: numberKey(group + 1) };
}

/** The least key above `key`. */
export function keyAfter(key: string): string {
  return `${key}\x01`;
}

/** A consistent state of the metadata. */
export interface View {
  get<Value>(table: Table<Value>, key: string): Promise<Value | undefined>;
  scan<Value>(table: Table<Value>, range: KeyRange, limit: number): Promise<[key: string, value: Value][]>;
}

/** Every row of a range, read a page at a time. */
export async function* scanAll<Value>(
  view: View,
  table: Table<Value>,
  range: KeyRange,
  pageRows = 500,
): AsyncGenerator<[key: string, value: Value]> {
  for (let from = range.from; ; ) {
    const rows = await view.scan(table, { from, to: range.to }, pageRows);
    yield* rows;
    const last = rows.at(-1);
    if (!last || rows.length < pageRows) return;
    from = keyAfter(last[0]);
  }
}
