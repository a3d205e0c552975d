/**
 * Readers and writers take turns, so nobody sees a change that is not yet durable, and a reader can grant promises on
 * exactly the state that it read. The price is that a reader may wait for one flush. All writers that gather during a
 * turn share the next flush. No turn may include a wait for a client.
 */
import { FsError } from "../../protocol/errors.js";
import type { MetaStore } from "../stores/meta-store.js";
import { RecordCache, StoredView } from "./stored-view.js";
import { Transaction } from "./transaction.js";
import { Turnstile } from "./turnstile.js";
import type { View } from "./view.js";

/** A group takes no further writer once it has this many rows, which bounds its memory and the wait of readers. */
const GROUP_ROWS = 10_000;
/** Each may hold thousands of records, so the rest of a turn's readers queue. */
const READERS_AT_ONCE = 4;

interface Writer {
  /** Returns what to do once its changes are durable. */
  readonly run: (transaction: Transaction) => Promise<() => void>;
  readonly fail: (error: unknown) => void;
}

export interface WriteHooks<Draft, Result> {
  /** Runs once the changes are durable, in the order of writing, before any reader sees them. */
  committed(draft: Draft): Result;
  /** Runs before any later group is written. */
  failed?(error: unknown): void;
}

export class Ledger {
  /** How many groups have changed anything. */
  commits = 0;
  /** Whether it pays for a transaction to read ahead. */
  readonly isDistant: boolean;
  private readonly stored: StoredView;
  private readonly writers: Writer[] = [];
  private readers: (() => void)[] = [];
  private reading = 0;
  private readonly atWork = new Turnstile(READERS_AT_ONCE);
  private isWriting = false;
  private isClosed = false;
  private onIdle: (() => void) | undefined;

  constructor(store: MetaStore, cache = new RecordCache()) {
    this.isDistant = store.isDistant ?? false;
    this.stored = new StoredView(store, cache);
  }

  get cacheCounts(): Readonly<StoredView["counts"]> {
    return this.stored.counts;
  }

  async read<Result>(work: (view: View) => Promise<Result>): Promise<Result> {
    this.assertOpen();
    if (this.isWriting || this.writers.length > 0) await new Promise<void>((resolve) => this.readers.push(resolve));
    else this.reading++;
    try {
      return await this.atWork.run(() => work(this.stored));
    } finally {
      this.reading--;
      this.advance();
    }
  }

  /** Resolves when the changes are durable. If `work` throws, none of them is made. */
  write<Result>(work: (transaction: Transaction) => Promise<Result>): Promise<Result> {
    return this.writeThen(work, { committed: (result) => result });
  }

  writeThen<Draft, Result>(
    work: (transaction: Transaction) => Promise<Draft>,
    hooks: WriteHooks<Draft, Result>,
  ): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.assertOpen();
      this.writers.push({
        run: async (transaction) => {
          const draft = await work(transaction);
          return () => {
            try {
              resolve(hooks.committed(draft));
            } catch (error) {
              reject(error);
            }
          };
        },
        fail: (error) => {
          hooks.failed?.(error);
          reject(error);
        },
      });
      this.advance();
    });
  }

  /** Refuses new work, and waits for what has been accepted. */
  close(): Promise<void> {
    this.isClosed = true;
    return new Promise((resolve) => {
      this.onIdle = resolve;
      this.advance();
    });
  }

  private assertOpen(): void {
    if (this.isClosed) throw new FsError("EHOSTDOWN", "the server is stopping");
  }

  private advance(): void {
    if (this.isWriting || this.reading > 0) return;
    if (this.writers.length === 0) {
      this.onIdle?.();
      return;
    }
    this.isWriting = true;
    void this.writeGroup().then(() => {
      this.isWriting = false;
      const readers = this.readers;
      this.readers = [];
      this.reading += readers.length;
      for (const admit of readers) admit();
      this.advance();
    });
  }

  private async writeGroup(): Promise<void> {
    const transaction = new Transaction(this.stored);
    const group: { writer: Writer; finish: () => void }[] = [];
    while (transaction.changes.size < GROUP_ROWS) {
      const writer = this.writers.shift();
      if (!writer) break;
      const savepoint = transaction.savepoint();
      try {
        group.push({ writer, finish: await writer.run(transaction) });
      } catch (error) {
        transaction.rollBack(savepoint);
        writer.fail(error);
      }
    }
    try {
      await this.stored.commit(transaction.changes);
    } catch (error) {
      for (const { writer } of group) writer.fail(error);
      return;
    }
    if (transaction.changes.size > 0) this.commits++;
    for (const { finish } of group) finish();
  }
}
