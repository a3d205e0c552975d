import type { Database, Row, Write } from "../../platform/database.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import { checkGuards, type Guard, type MetaStore } from "./meta-store.js";

/** The default metadata store: the platform's database. */
export class DatabaseMetaStore implements MetaStore {
  private failure: FsError | undefined;

  private constructor(private readonly database: Database) {}

  static async open(database: Database): Promise<DatabaseMetaStore> {
    try {
      // A killed server may have left commits that are visible and not yet durable.
      await database.sync();
    } catch (error) {
      database.close();
      throw error;
    }
    return new DatabaseMetaStore(database);
  }

  async get(key: string): Promise<Buffer | undefined> {
    return this.usable().get(key);
  }

  async scan(from: string, to: string, limit: number): Promise<Row[]> {
    return this.usable().scan({ from, to, limit });
  }

  async commit(writes: readonly Write[], guards: readonly Guard[] = []): Promise<void> {
    this.usable().write(guards.length === 0 ? writes : this.guarded(writes, guards));
    try {
      await this.database.sync();
    } catch (error) {
      // The writes are visible, may not be on disk, and cannot be taken back. A second flush would prove nothing.
      const cause = messageOf(error);
      this.failure = new FsError(
        "EIO",
        `the server could not flush its metadata (${cause}); check its disk and restart it`,
      );
      throw this.failure;
    }
  }

  async verify(): Promise<string[]> {
    return this.usable().verify();
  }

  async close(): Promise<void> {
    this.database.close();
  }

  private *guarded(writes: readonly Write[], guards: readonly Guard[]): Iterable<Write> {
    checkGuards(guards, (key) => this.database.get(key));
    yield* writes;
  }

  private usable(): Database {
    if (this.failure) throw this.failure;
    return this.database;
  }
}
