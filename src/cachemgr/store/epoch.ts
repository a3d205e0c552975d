/** What the database lacks of some consecutive transactions. */
export class Epoch {
  /** Null stands for a deleted row. */
  readonly tables = new Map<string, Map<string, Buffer | null>>();
  readonly unsynced = new Set<number>();
  /** Unsynced blobs that no record names any more. The journal relies on them, and a checkpoint does not. */
  readonly abandoned = new Set<number>();
  /** Each with the transaction that it waits for. */
  whenDurable: { readonly action: () => void; readonly transaction: number }[] = [];
  rowCount = 0;
  /** By table: the keys that did not exist before this epoch, and so can go without a trace. */
  readonly #fresh = new Map<string, Set<string>>();

  apply(table: string, key: string, value: Buffer | null, isNew: boolean): void {
    let rows = this.tables.get(table);
    if (!rows) {
      rows = new Map();
      this.tables.set(table, rows);
    }
    const before = rows.size;
    if (value === null && this.#fresh.get(table)?.delete(key)) rows.delete(key);
    else rows.set(key, value);
    this.rowCount += rows.size - before;
    if (isNew && rows.size > before && !this.#fresh.get(table)?.add(key)) this.#fresh.set(table, new Set([key]));
  }
}
