/**
 * The client's records: metadata, the log, and where contents lie.
 *
 * `close` has to be safe from the client's death at the cost of one small write, yet a record must never outlive, in a
 * power loss, the file data that it describes. So a transaction goes first to a journal that is not synced, with checksums
 * of the data that it relies on. A checkpoint syncs that data and only then moves the records into the database. Recovery
 * replays the journal up to the first transaction that fails a check: everything after a kill, and after a power loss some
 * earlier state that was once whole. So syncing the journal and that data, which is cheaper than a checkpoint, is enough
 * for `fsync`.
 */

import type { Timer } from "../../platform/clock.js";
import { type Database, prefixRange, type Row, type Write } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import { codeOf, messageOf } from "../../protocol/errors.js";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";
import { recent } from "../recent.js";
import { Ballast } from "./ballast.js";
import { Epoch } from "./epoch.js";
import { type Change, Journal, type Witness } from "./journal.js";

/** What nobody commits waits this long, and so mostly shares the write of the next `close`. */
const COMMIT_MS = 20;
const CHECKPOINT_MS = 5000;
const CHECKPOINT_ROWS = 12_000;
/** With more than this, a checkpoint is the cheaper way to make changes durable. */
const MAX_ABANDONED_SYNCS = 16;
const PAGE_ROWS = 1000;
const SMALL_ROW_BYTES = 64;
const LAST_TRANSACTION = "transaction";

/** The files that witnesses name. */
export interface WitnessedFiles {
  pathOf(blob: number): string;
  holds(witness: Witness): boolean;
}

export class Store {
  /** The database has never had a checkpoint. */
  readonly isNew: boolean;
  /** Recovery stopped at a transaction whose file data is not as it was written. */
  readonly isCutShort: boolean = false;
  readonly #database: Database;
  readonly #journal: Journal;
  readonly #ballast: Ballast;
  /** Small rows that were lately read from the database, and false for those that it lacks. */
  readonly #read = recent<string, Buffer | false>(2000);
  /** Oldest first. All but the last are being checkpointed, or failed to be. */
  #epochs: Epoch[] = [];
  #epoch = new Epoch();
  #changes: Change[] = [];
  #witnesses: Witness[] = [];
  #transaction: number;
  #commitTimer: Timer | undefined;
  #checkpointTimer: Timer | undefined;
  #running: Promise<void> = Promise.resolve();
  #next: Promise<void> | undefined;
  #nextSync: Promise<void> | undefined;
  #closed = false;
  #isRefused = false;

  /** Recovers in memory. Nothing may be changed before the first `checkpoint` has finished. */
  constructor(
    private readonly platform: Platform,
    directory: string,
    private readonly files: WitnessedFiles,
  ) {
    this.#journal = new Journal(platform.disk, `${directory}/journal`);
    this.#ballast = new Ballast(platform.disk, `${directory}/ballast`);
    this.#database = this.#withRoom(() => platform.openDatabase(`${directory}/cache.db`));
    this.#epochs.push(this.#epoch);
    const last = this.#database.get(LAST_TRANSACTION);
    this.isNew = last === undefined;
    this.#transaction = last ? (decodeRecord(last) as number) : 0;
    for (const [number, changes, witnesses] of this.#journal.read()) {
      if (number <= this.#transaction) continue;
      if (number !== this.#transaction + 1) break;
      this.isCutShort = !witnesses.every((witness) => files.holds(witness));
      if (this.isCutShort) break;
      for (const [table, key, value] of changes) this.#epoch.apply(table, key, value, false);
      for (const [blob] of witnesses) this.#epoch.unsynced.add(blob);
      this.#transaction = number;
    }
    // A gap, so that what recovery has rejected can never be taken for the continuation of this run.
    this.#transaction += 2 ** 24;
  }

  /** The disk has refused the last commit. */
  get isRefused(): boolean {
    return this.#isRefused && this.#changes.length > 0;
  }

  get(table: string, key: string): Buffer | undefined {
    for (let index = this.#epochs.length - 1; index >= 0; index--) {
      const value = this.#epochs[index]?.tables.get(table)?.get(key);
      if (value !== undefined) return value ?? undefined;
    }
    const path = `${table}/${key}`;
    const known = this.#read.get(path);
    if (known !== undefined) return known || undefined;
    const value = this.#database.get(path);
    if ((value?.length ?? 0) <= SMALL_ROW_BYTES) this.#read.set(path, value ?? false);
    return value;
  }

  /** A table's rows in key order, from the key `first` on. It may miss changes made meanwhile. */
  *rows(table: string, first = ""): Generator<readonly [string, Buffer]> {
    const unsaved = this.#unsaved(table);
    const newer = [...unsaved]
      .filter((row): row is [string, Buffer] => row[1] !== null && row[0] >= first)
      .sort(([a], [b]) => (a < b ? 1 : -1));
    const whole = prefixRange(`${table}/`);
    for (let from = whole.from + first, limit = 64; ; limit = PAGE_ROWS) {
      const page = this.#database.scan({ from, to: whole.to, limit });
      for (const [path, value] of page) {
        const key = path.slice(table.length + 1);
        for (let next = newer.at(-1); next && next[0] <= key; next = newer.at(-1)) yield newer.pop() as Row;
        if (!unsaved.has(key)) yield [key, value];
        from = `${path}\u0001`;
      }
      if (page.length < limit) break;
    }
    yield* newer.reverse();
  }

  /** A table's values in key order, many to a buffer, which is several times quicker than `rows`. */
  *joinedValues(table: string): Generator<Buffer> {
    const whole = prefixRange(`${table}/`);
    let from = whole.from;
    const unsaved = [...this.#unsaved(table)].sort(([a], [b]) => (a < b ? -1 : 1));
    for (const [key, value] of [...unsaved, [undefined, null] as const]) {
      const range = { to: key === undefined ? whole.to : whole.from + key, limit: PAGE_ROWS };
      for (let page = this.#database.join({ ...range, from }); page; page = this.#database.join({ ...range, from })) {
        yield page[1];
        from = `${page[0]}\u0001`;
      }
      if (value) yield value;
      from = `${range.to}\u0001`;
    }
  }

  /** No key in the table is greater. Undefined only if it is empty. */
  keyBound(table: string): string | undefined {
    let bound = this.#database
      .scan({ ...prefixRange(`${table}/`), limit: 1, reverse: true })[0]?.[0]
      .slice(table.length + 1);
    for (const epoch of this.#epochs)
      for (const key of epoch.tables.get(table)?.keys() ?? []) if (key > (bound ?? "")) bound = key;
    return bound;
  }

  /** Joins the current transaction, which ends at `commit`, or within `COMMIT_MS`. `isNew` vouches that there is no such row. */
  set(table: string, key: string, value: Buffer | null, isNew = false): void {
    if (this.#closed) return;
    this.#epoch.apply(table, key, value, isNew);
    this.#changes.push([table, key, value]);
    this.#commitTimer ??= this.platform.clock.after(COMMIT_MS, () => {
      this.#commitTimer = undefined;
      this.commit();
    });
  }

  witness(witness: Witness): void {
    this.#witnesses.push(witness);
    this.#epoch.unsynced.add(witness[0]);
  }

  /** No record names this blob now: `remove` runs once that is durable, and its data need not be synced. */
  abandon(blob: number, remove: () => void): void {
    if (this.#epoch.unsynced.delete(blob)) this.#epoch.abandoned.add(blob);
    // The current transaction may reach the journal only after the blob has gone.
    if (this.#witnesses.length > 0) this.#witnesses = this.#witnesses.filter(([other]) => other !== blob);
    this.whenDurable(remove);
  }

  whenDurable(action: () => void): void {
    this.#epoch.whenDurable.push({ action, transaction: this.#transaction + 1 });
    this.#scheduleCheckpoint();
  }

  /** Makes the changes so far safe from the client's death. False if the disk refuses; the next commit tries again. */
  commit(): boolean {
    if (this.#changes.length === 0) return true;
    this.#scheduleCheckpoint();
    try {
      this.#withRoom(() => this.#journal.append([this.#transaction + 1, this.#changes, this.#witnesses]));
    } catch (error) {
      this.platform.logger.error({ error: messageOf(error) }, "cannot write the cache's journal");
      this.#isRefused = true;
      return false;
    }
    this.#transaction++;
    this.#isRefused = false;
    this.#changes = [];
    this.#witnesses = [];
    return true;
  }

  /** Makes the changes so far safe from power loss. */
  sync(): Promise<void> {
    const start = (): Promise<void> => {
      this.#nextSync = undefined;
      return this.#sync();
    };
    if (!this.#next && !this.#nextSync) this.#running = this.#nextSync = this.#running.then(start, start);
    return (this.#nextSync ?? this.#next) as Promise<void>;
  }

  /** Does that by moving them into the database, after which the journal and abandoned blobs can go. */
  checkpoint(): Promise<void> {
    const start = (): Promise<void> => {
      this.#next = undefined;
      return this.#checkpoint();
    };
    if (!this.#next) {
      this.#next = this.#running.then(start, start);
      this.#running = this.#next;
    }
    return this.#next;
  }

  checkpointSoon(): void {
    if (this.#next || this.#closed) return;
    this.checkpoint().catch((error: unknown) => {
      this.platform.logger.error({ error: messageOf(error) }, "cannot make the cache durable");
      this.#scheduleCheckpoint();
    });
  }

  verify(): string[] {
    return this.#database.verify();
  }

  /** Without a checkpoint first, the journal stays for the next start. */
  close(): void {
    if (this.#closed) return;
    this.commit();
    this.#closed = true;
    this.#commitTimer?.cancel();
    this.#checkpointTimer?.cancel();
    this.#journal.close();
    this.#database.close();
  }

  #unsaved(table: string): Map<string, Buffer | null> {
    return new Map(this.#epochs.flatMap((epoch) => [...(epoch.tables.get(table) ?? [])]));
  }

  #scheduleCheckpoint(): void {
    if (this.#closed) return;
    if (this.#epoch.rowCount >= CHECKPOINT_ROWS && this.#epochs.length === 1) this.checkpointSoon();
    this.#checkpointTimer ??= this.platform.clock.after(CHECKPOINT_MS, () => {
      this.#checkpointTimer = undefined;
      this.checkpointSoon();
    });
  }

  async #sync(): Promise<void> {
    const { unsynced, abandoned } = this.#epoch;
    if (this.#closed) return;
    if (this.#epochs.length > 1 || abandoned.size > MAX_ABANDONED_SYNCS || !this.commit()) return this.#checkpoint();
    const blobs = [...unsynced, ...abandoned];
    unsynced.clear();
    abandoned.clear();
    try {
      await Promise.all([this.platform.disk.sync(blobs.map((blob) => this.files.pathOf(blob))), this.#journal.sync()]);
    } catch (error) {
      for (const blob of blobs) unsynced.add(blob);
      throw error;
    }
  }

  async #checkpoint(): Promise<void> {
    if (this.#closed) return;
    const isJournaled = this.commit();
    // What the journal refuses reaches the database all the same.
    const [refused, refusedCount] = [this.#changes, this.#changes.length];
    const epochs = this.#epochs;
    const transaction = this.#transaction;
    this.#journal.rotate();
    this.#epoch = new Epoch();
    this.#epochs = [...epochs, this.#epoch];

    const blobs = epochs.flatMap((epoch) => [...epoch.unsynced]);
    if (blobs.length > 0) await this.platform.disk.sync(blobs.map((blob) => this.files.pathOf(blob)));
    if (this.#closed) return;
    this.#read.clear();
    const write = (): void => this.#database.write(writesOf(epochs, transaction));
    try {
      write();
    } catch (error) {
      if (codeOf(error) !== "ENOSPC") throw error;
      await this.#settleByJournal(epochs, isJournaled ? transaction + 1 : transaction);
      this.#read.clear();
      this.#withRoom(write);
    }
    await this.#database.sync();
    this.#epochs = this.#epochs.slice(epochs.length);
    if (this.#closed) return;
    this.#journal.removeRotated();
    refused.splice(0, refusedCount);
    for (const epoch of epochs) for (const { action } of epoch.whenDurable) action();
    this.#ballast.restore();
  }

  /** The room that the database needs may be held by blobs that wait for it. The journal can vouch for their end instead. */
  async #settleByJournal(epochs: readonly Epoch[], upTo: number): Promise<void> {
    await this.platform.disk.sync(
      epochs.flatMap((epoch) => [...epoch.abandoned].map((blob) => this.files.pathOf(blob))),
    );
    await this.#journal.vouchForRotated();
    if (this.#closed) return;
    for (const epoch of epochs) {
      const due = epoch.whenDurable.filter(({ transaction }) => transaction <= upTo);
      epoch.whenDurable = epoch.whenDurable.filter(({ transaction }) => transaction > upTo);
      for (const { action } of due) action();
    }
  }

  #withRoom<Result>(write: () => Result): Result {
    try {
      return write();
    } catch (error) {
      if (codeOf(error) !== "ENOSPC" || !this.#ballast.drop()) throw error;
      return write();
    }
  }
}

function writesOf(epochs: readonly Epoch[], transaction: number): Write[] {
  const writes: Write[] = [];
  for (const epoch of epochs)
    for (const [table, rows] of epoch.tables)
      rows.forEach((value, key) => void writes.push([`${table}/${key}`, value ?? undefined]));
  writes.push([LAST_TRANSACTION, encodeRecord(transaction)]);
  return writes;
}
