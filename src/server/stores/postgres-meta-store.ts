import type { Row, Write } from "../../platform/database.js";
import type { Platform } from "../../platform/platform.js";
import { FsError, SetupError } from "../../protocol/errors.js";
import { GuardError } from "./errors.js";
import { checkGuards, type Guard, type MetaStore, pagesOf } from "./meta-store.js";
import { PostgresPool } from "./postgres-pool.js";
import { CREATE_SCHEMA, commitStatement, decodeKey, encodeKey, GET, SCAN, SCHEMA_VERSION } from "./postgres-schema.js";

const TIMEOUT_MS = 5000;
const CONNECTIONS = { reads: 4, commits: 6, swaps: 2 };
const MAX_KEYS_PER_GET = 256;
const VERIFY_ROWS = 1000;

type StoredRow = [key: Buffer, value: Buffer];

/** The gets of one turn of the event loop, which share a statement. */
interface Gathering {
  readonly keys: string[];
  readonly values: Promise<Map<string, Buffer>>;
}

/** Metadata in a PostgreSQL database that several servers share. */
export class PostgresMetaStore implements MetaStore {
  readonly isDistant = true;
  private readonly reads: PostgresPool;
  private readonly commits: PostgresPool;
  /** For commits that guard every row that they write, as a lease's renewal does. They never queue behind the rest. */
  private readonly swaps: PostgresPool;
  private gathering: Gathering | undefined;
  private readonly calls = new Set<Promise<unknown>>();

  private constructor(
    private readonly platform: Pick<Platform, "clock" | "logger">,
    url: string,
    timeoutMs: number,
  ) {
    this.reads = new PostgresPool(url, CONNECTIONS.reads, timeoutMs);
    this.commits = new PostgresPool(url, CONNECTIONS.commits, timeoutMs);
    this.swaps = new PostgresPool(url, CONNECTIONS.swaps, timeoutMs);
  }

  /** Creates the schema if it is missing. */
  static async open(
    platform: Pick<Platform, "clock" | "logger">,
    url: string,
    timeoutMs: number = TIMEOUT_MS,
  ): Promise<PostgresMetaStore> {
    const store = new PostgresMetaStore(platform, url, timeoutMs);
    try {
      await store.prepare();
    } catch (error) {
      await store.close();
      throw error;
    }
    return store;
  }

  async get(key: string): Promise<Buffer | undefined> {
    if (!this.gathering || this.gathering.keys.length === MAX_KEYS_PER_GET) this.gathering = this.gather();
    this.gathering.keys.push(key);
    return (await this.gathering.values).get(key);
  }

  async scan(from: string, to: string, limit: number): Promise<Row[]> {
    const values = [encodeKey(from), encodeKey(to), Number.isFinite(limit) ? Math.max(0, limit) : null];
    return (await this.track(this.reads.read<StoredRow>({ ...SCAN, values }))).map(decodeRow);
  }

  async commit(writes: readonly Write[], guards: readonly Guard[] = []): Promise<void> {
    const guarded = new Set(guards.map(([key]) => key));
    if (writes.length === 0) {
      // One statement sees one moment, so this needs no locks and no flush.
      const values = await this.track(this.fetch([...guarded]));
      return checkGuards(guards, (key) => values.get(key));
    }
    const pool = writes.every(([key]) => guarded.has(key)) ? this.swaps : this.commits;
    const [result] = await this.track(pool.write<[failed: Buffer | null]>({ text: commitStatement(writes, guards) }));
    if (result?.[0]) throw new GuardError(decodeKey(result[0]));
  }

  /** Reads every row through the index, which makes PostgreSQL check each page that it touches. */
  async verify(): Promise<string[]> {
    try {
      for await (const _page of pagesOf(this, VERIFY_ROWS));
      return [];
    } catch (error) {
      if (error instanceof FsError) return [error.message];
      throw error;
    }
  }

  async close(): Promise<void> {
    // A pool that is ended leaves those who wait for a connection to time out.
    await Promise.allSettled(this.calls);
    await Promise.all([this.reads.close(), this.commits.close(), this.swaps.close()]);
  }

  private async prepare(): Promise<void> {
    await this.swaps.write({ text: CREATE_SCHEMA });
    const text = "SELECT mfs_version(), current_setting('fsync')";
    const [[version, fsync] = []] = await this.swaps.read<[number, string]>({ text });
    if (version !== SCHEMA_VERSION) {
      throw new SetupError(
        `the database has schema ${version}, and this MFS reads up to ${SCHEMA_VERSION}; upgrade MFS`,
      );
    }
    // PostgreSQL checks privileges even where no row is touched.
    await this.swaps.write({ text: commitStatement([], []) });
    if (fsync === "off") this.platform.logger.warn({}, "PostgreSQL runs with fsync off, so a power cut can lose data");
  }

  private gather(): Gathering {
    const keys: string[] = [];
    const values = new Promise<void>((resolve) => this.platform.clock.after(0, resolve)).then(() => {
      if (this.gathering?.keys === keys) this.gathering = undefined;
      return this.fetch(keys);
    });
    return { keys, values: this.track(values) };
  }

  private async fetch(keys: readonly string[]): Promise<Map<string, Buffer>> {
    return new Map((await this.reads.read<StoredRow>({ ...GET, values: [keys.map(encodeKey)] })).map(decodeRow));
  }

  private track<T>(call: Promise<T>): Promise<T> {
    this.calls.add(call);
    return call.finally(() => this.calls.delete(call));
  }
}

function decodeRow([key, value]: StoredRow): Row {
  return [decodeKey(key), value];
}
