/**
 * SQLite in WAL mode with `synchronous=NORMAL`: a commit is a write to the page cache, and only checkpoints wait for the
 * device. A commit is durable once the WAL is, so `sync` flushes that file from Node's thread pool.
 */
import { closeSync, openSync, statfsSync } from "node:fs";
import Sqlite from "better-sqlite3";
import type { Database, Range, Row, Write } from "../database.js";
import { hasCode, systemError } from "../system-error.js";
import { syncAncestors, syncData, syncPath } from "./durability.js";

const BUSY_TIMEOUT_MS = 10_000;
/** After this many reads in one turn of the event loop, the rest share a transaction, and so the locking that it costs. */
const LONE_READS = 3;
const MAX_IDLE_WAL_BYTES = 64 * 1024 * 1024;
/** A checkpoint stops the process for two flushes. Where 16 MB of WAL do not matter, it comes a quarter as often. */
const ROOMY_WAL_PAGES = 4000;
const ROOMY_DISK_BYTES = 4 * 1024 ** 3;

function translate(error: unknown, path: string): unknown {
  if (hasCode(error, "ERR_DLOPEN_FAILED") || (error instanceof Error && "tries" in error)) {
    const step = 'install MFS again with scripts allowed, or run "npm rebuild better-sqlite3" in its folder';
    return new Error(`SQLite is not built for Node.js ${process.version}; ${step}`, { cause: error });
  }
  if (!(error instanceof Sqlite.SqliteError)) return error;
  const { code, message } = error;
  // Growing the WAL's index is the first write to fail when a database is opened on a full disk.
  if (code === "SQLITE_FULL" || code === "SQLITE_IOERR_SHMSIZE") {
    return systemError("ENOSPC", `the disk that holds ${path} is full; free some space`, error);
  }
  if (code.startsWith("SQLITE_CORRUPT") || code === "SQLITE_NOTADB") {
    return systemError("EIO", `the database ${path} is damaged (${message}); restore it from a backup`, error);
  }
  if (code.startsWith("SQLITE_BUSY")) {
    return systemError("EBUSY", `another process keeps the database ${path} locked; try again when it is done`, error);
  }
  if (code.startsWith("SQLITE_READONLY") || code.startsWith("SQLITE_CANTOPEN")) {
    return systemError("EACCES", `cannot write to the database ${path} (${message}); check its owner and mode`, error);
  }
  return systemError("EIO", `the database ${path} failed (${code}: ${message}); check the disk`, error);
}

/**
 * SQLite gives its other files the mode of this one. An existing file is not opened: closing any descriptor of it would
 * drop the locks that this process's connections hold.
 */
function createPrivately(path: string): void {
  try {
    closeSync(openSync(path, "wx", 0o600));
  } catch (error) {
    if (!hasCode(error, "EEXIST")) throw error;
  }
}

function sqlLimit(limit: number | undefined): number {
  return limit !== undefined && Number.isFinite(limit) ? Math.max(0, limit) : -1;
}

class SqliteDatabase implements Database {
  private readonly select: Sqlite.Statement<[string], Buffer>;
  private readonly forward: Sqlite.Statement<[string, string, number], Row>;
  private readonly backward: Sqlite.Statement<[string, string, number], Row>;
  private readonly joined: Sqlite.Statement<[string, string, number], Row | [null, null]>;
  private readonly commit: (writes: Iterable<Write>) => void;
  private readonly beginReading: Sqlite.Statement;
  private readonly endReading: Sqlite.Statement;
  private readsInTurn = 0;
  private areNamesDurable = false;
  private flushing?: Promise<void>;
  private nextFlush?: Promise<void>;
  /** Starts as true, since an earlier process may have left commits that it never synced. */
  private hasUnflushedWrites = true;

  constructor(
    private readonly sqlite: Sqlite.Database,
    private readonly path: string,
  ) {
    sqlite.pragma("journal_mode = WAL");
    sqlite.pragma("synchronous = NORMAL");
    const { blocks, bsize } = statfsSync(path);
    if (blocks * bsize >= ROOMY_DISK_BYTES) sqlite.pragma(`wal_autocheckpoint = ${ROOMY_WAL_PAGES}`);
    sqlite.pragma(`journal_size_limit = ${MAX_IDLE_WAL_BYTES}`);
    sqlite.exec("CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID");
    const range = "SELECT key, value FROM entries WHERE key >= ? AND key < ? ORDER BY key";
    this.select = sqlite.prepare<[string], Buffer>("SELECT value FROM entries WHERE key = ?").pluck();
    // A bare parameter as the limit would make SQLite plan the statement anew for each call.
    this.forward = sqlite.prepare<[string, string, number], Row>(`${range} LIMIT +?`).raw();
    this.backward = sqlite.prepare<[string, string, number], Row>(`${range} DESC LIMIT +?`).raw();
    const joined = `SELECT max(key), CAST(group_concat(value, '' ORDER BY key) AS BLOB) FROM (${range} LIMIT +?)`;
    this.joined = sqlite.prepare<[string, string, number], Row | [null, null]>(joined).raw();
    this.beginReading = sqlite.prepare("BEGIN");
    this.endReading = sqlite.prepare("COMMIT");
    const put = sqlite.prepare("INSERT OR REPLACE INTO entries VALUES (?, ?)");
    const remove = sqlite.prepare("DELETE FROM entries WHERE key = ?");
    this.commit = sqlite.transaction((writes: Iterable<Write>) => {
      for (const [key, value] of writes) {
        if (value) put.run(key, value);
        else remove.run(key);
      }
    }).immediate;
  }

  get(key: string): Buffer | undefined {
    return this.read(() => this.select.get(key));
  }

  scan({ from, to, limit, reverse }: Range): Row[] {
    return this.read(() => (reverse ? this.backward : this.forward).all(from, to, sqlLimit(limit)));
  }

  join({ from, to, limit }: Range): Row | undefined {
    const [last, values] = this.read(() => this.joined.get(from, to, sqlLimit(limit))) ?? [null, null];
    return last === null ? undefined : [last, values ?? Buffer.alloc(0)];
  }

  write(writes: Iterable<Write>): void {
    this.hasUnflushedWrites = true;
    this.stopReading();
    this.attempt(() => this.commit(writes));
  }

  /** Callers share flushes: one runs, and one more waits for what was written since that one began. */
  sync(): Promise<void> {
    if (!this.hasUnflushedWrites) return this.flushing ?? Promise.resolve();
    if (!this.flushing) {
      this.flushing = this.flush().finally(() => {
        this.flushing = undefined;
      });
      return this.flushing;
    }
    this.nextFlush ??= this.flushing
      .finally(() => {
        this.nextFlush = undefined;
      })
      .then(() => this.sync());
    return this.nextFlush;
  }

  verify(): string[] {
    try {
      const findings = this.attempt(() => this.sqlite.prepare<[], string>("PRAGMA integrity_check").pluck().all());
      return findings.filter((finding) => finding !== "ok").map((finding) => `${this.path}: ${finding}`);
    } catch (error) {
      if (error instanceof Error && hasCode(error, "EIO")) return [error.message];
      throw error;
    }
  }

  close(): void {
    this.sqlite.close();
  }

  private read<T>(action: () => T): T {
    if (this.readsInTurn++ === 0) setImmediate(this.stopReading);
    if (this.readsInTurn === LONE_READS && this.sqlite.open && !this.sqlite.inTransaction) this.beginReading.run();
    return this.attempt(action);
  }

  private readonly stopReading = (): void => {
    this.readsInTurn = 0;
    if (this.sqlite.open && this.sqlite.inTransaction) this.endReading.run();
  };

  private async flush(): Promise<void> {
    this.hasUnflushedWrites = false;
    try {
      // The WAL is missing only after the last connection has checkpointed it, which makes it durable too.
      await syncPath(`${this.path}-wal`, syncData);
      if (!this.areNamesDurable) await syncAncestors(this.path);
      this.areNamesDurable = true;
    } catch (error) {
      this.hasUnflushedWrites = true;
      throw error;
    }
  }

  private attempt<T>(action: () => T): T {
    if (!this.sqlite.open) throw systemError("EBADF", `the database ${this.path} is closed`);
    try {
      return action();
    } catch (error) {
      throw translate(error, this.path);
    }
  }
}

export function openSqliteDatabase(path: string): Database {
  createPrivately(path);
  let sqlite: Sqlite.Database | undefined;
  try {
    sqlite = new Sqlite(path, { timeout: BUSY_TIMEOUT_MS });
    return new SqliteDatabase(sqlite, path);
  } catch (error) {
    sqlite?.close();
    throw translate(error, path);
  }
}
