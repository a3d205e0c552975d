import type { Database, Range, Row, Write } from "../database.js";
import type { Random } from "../random.js";
import { systemError } from "../system-error.js";
import type { Space } from "./file-contents.js";
import { OrderedMap } from "./ordered-map.js";
import type { SimulatedProcess } from "./process.js";

function bytesOf([key, value]: Write): number {
  return value ? key.length + value.length : 0;
}

/** A database's rows, which outlive the processes that open it. */
export class Table {
  readonly rows = new OrderedMap<Buffer>();
  allocatedBytes = 0;
  /** For each transaction that is not synced, oldest first, the writes that undo it. */
  private readonly undos: Write[][] = [];
  private syncedCount = 0;

  constructor(private readonly space: Space) {}

  commit(writes: Iterable<Write>): void {
    const copies = Array.from(writes, ([key, value]): Write => [key, value && Buffer.from(value)]);
    const bytesBefore = this.allocatedBytes;
    const undo = this.apply(copies);
    try {
      this.space.take(this.allocatedBytes - bytesBefore);
    } catch (error) {
      this.apply(undo);
      throw error;
    }
    this.undos.push(undo);
  }

  /** Returns the function that completes the sync. Transactions made in between are not covered by it. */
  beginSync(): () => void {
    const covered = this.syncedCount + this.undos.length;
    return () => {
      this.syncedCount += this.undos.splice(0, covered - this.syncedCount).length;
    };
  }

  /** Drops the latest of the unsynced transactions, often all. The caller counts the disk's space afresh. */
  losePower(random: Random): void {
    const kept = random.fraction() < 1 / 3 ? 0 : Math.floor(random.fraction() * (this.undos.length + 1));
    for (const undo of this.undos.splice(0).slice(kept).reverse()) this.apply(undo);
  }

  /** Returns the writes that undo these. */
  private apply(writes: readonly Write[]): Write[] {
    const undo = writes.map((write): Write => {
      const [key, value] = write;
      const old: Write = [key, this.rows.get(key)];
      if (value) this.rows.set(key, value);
      else this.rows.delete(key);
      this.allocatedBytes += bytesOf(write) - bytesOf(old);
      return old;
    });
    return undo.reverse();
  }
}

/** One process's connection to a table. Values are copied both ways, as they are by a real database. */
export class SimulatedDatabase implements Database {
  private isOpen = true;

  constructor(
    private readonly shared: Table,
    private readonly process: SimulatedProcess,
    private readonly flush: () => Promise<void>,
  ) {}

  private get table(): Table {
    this.process.checkAlive();
    if (!this.isOpen) throw systemError("EBADF", "the database is closed");
    return this.shared;
  }

  get(key: string): Buffer | undefined {
    const value = this.table.rows.get(key);
    return value && Buffer.from(value);
  }

  scan({ from, to, limit = Number.POSITIVE_INFINITY, reverse = false }: Range): Row[] {
    return this.table.rows.range(from, to, limit, reverse).map(([key, value]) => [key, Buffer.from(value)]);
  }

  join(range: Range): Row | undefined {
    const rows = this.scan(range);
    const last = rows.at(-1);
    return last && [last[0], Buffer.concat(rows.map(([, value]) => value))];
  }

  write(writes: Iterable<Write>): void {
    this.table.commit(writes);
  }

  async sync(): Promise<void> {
    const complete = this.shared.beginSync();
    await this.flush();
    complete();
  }

  /** Its structure is memory, which nothing can damage. */
  verify(): string[] {
    return [];
  }

  close(): void {
    this.isOpen = false;
  }
}
