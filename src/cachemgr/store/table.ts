import { numberKey, parseNumberKey } from "../../platform/database.js";
import { decodeRecord, decodeRecords, encodeRecord } from "../../protocol/records.js";
import type { Store } from "./store.js";

/** Records of one type in the store. A table's name has no slash. */
export class Table<Value> {
  constructor(
    private readonly store: Store,
    private readonly name: string,
  ) {}

  get(key: string | number): Value | undefined {
    const value = this.store.get(this.name, keyOf(key));
    return value && (decodeRecord(value) as Value);
  }

  set(key: string | number, value: Value): void {
    this.store.set(this.name, keyOf(key), encodeRecord(value));
  }

  /** As `set`, for a key that the table does not have. If the row is soon deleted, it never reaches the database. */
  insert(key: string | number, value: Value): void {
    this.store.set(this.name, keyOf(key), encodeRecord(value), true);
  }

  delete(key: string | number): void {
    this.store.set(this.name, keyOf(key), null);
  }

  *rows(from = ""): Generator<[string, Value]> {
    for (const [key, value] of this.store.rows(this.name, from)) yield [key, decodeRecord(value) as Value];
  }

  /** For a table that is read whole. */
  *values(): Generator<Value> {
    for (const joined of this.store.joinedValues(this.name)) yield* decodeRecords(joined) as Value[];
  }

  *numberedRows(from = 0): Generator<[number, Value]> {
    for (const [key, value] of this.rows(numberKey(from))) yield [parseNumberKey(key), value];
  }
}

function keyOf(key: string | number): string {
  return typeof key === "number" ? numberKey(key) : key;
}
