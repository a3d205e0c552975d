import { crc32 } from "../../platform/crc.js";
import { numberKey } from "../../platform/database.js";
import { type Disk, type DiskFile, readWholeFile } from "../../platform/disk.js";
import { decodeRecord, encodeRecord } from "../../protocol/records.js";

/** A table, a key, and the new value or null to delete it. */
export type Change = readonly [table: string, key: string, value: Buffer | null];

/** Bytes of a blob on which a transaction relies. They are never written again. */
export type Witness = readonly [blob: number, offset: number, length: number, crc: number];

export type Transaction = readonly [number: number, changes: readonly Change[], witnesses: readonly Witness[]];

const HEADER_BYTES = 8;
/** Ends the name of a file whose witnesses were all durable, and need no check. A name takes no room on a full disk. */
const VOUCHED = ".whole";

/** Transactions since the last checkpoint, in files that are synced only for a program's `fsync`. */
export class Journal {
  #file: DiskFile | undefined;
  #position = 0;
  /** How much of the open file is durable, with its name. */
  #synced = 0;
  /** Oldest first. */
  readonly #paths: string[];
  #rotatedCount = 0;

  constructor(
    private readonly disk: Disk,
    private readonly directory: string,
  ) {
    disk.makeDirectory(directory);
    this.#paths = disk
      .list(directory)
      .sort()
      .map((name) => `${directory}/${name}`);
  }

  /** Each file's transactions, up to the first that is torn. */
  *read(): Generator<Transaction> {
    for (const path of this.#paths) {
      const data = readWholeFile(this.disk, path);
      for (let at = 0; at + HEADER_BYTES < data.length; ) {
        const length = data.readUInt32LE(at);
        const body = data.subarray(at + HEADER_BYTES, at + HEADER_BYTES + length);
        if (length === 0 || body.length < length || crc32(body) !== data.readUInt32LE(at + 4)) break;
        const [number, changes, witnesses] = decodeRecord(body) as Transaction;
        yield [number, changes, path.endsWith(VOUCHED) ? [] : witnesses];
        at += HEADER_BYTES + length;
      }
    }
  }

  /** If this throws, the next transaction overwrites whatever part was written. */
  append(transaction: Transaction): void {
    const body = encodeRecord(transaction);
    const record = Buffer.allocUnsafe(HEADER_BYTES + body.length);
    record.writeUInt32LE(body.length, 0);
    record.writeUInt32LE(crc32(body), 4);
    body.copy(record, HEADER_BYTES);
    if (!this.#file) {
      const path = `${this.directory}/${numberKey(transaction[0])}`;
      this.#file = this.disk.open(path, "create");
      this.#position = this.#synced = 0;
      this.#paths.push(path);
    }
    this.#file.write(record, this.#position);
    this.#position += record.length;
  }

  /** The open file alone. */
  async sync(): Promise<void> {
    const [file, position] = [this.#file, this.#position];
    if (!file || position === this.#synced) return;
    await (this.#synced > 0 ? file.sync() : this.disk.sync(this.#paths.slice(-1)));
    if (file === this.#file) this.#synced = position;
  }

  /** Later transactions go to a new file. */
  rotate(): void {
    this.close();
    this.#rotatedCount = this.#paths.length;
  }

  removeRotated(): void {
    for (const path of this.#paths.splice(0, this.#rotatedCount)) this.disk.remove(path);
    this.#rotatedCount = 0;
  }

  /** Makes the rotated files durable, and independent of their blobs, which the caller has synced. */
  async vouchForRotated(): Promise<void> {
    await this.disk.sync(this.#paths.slice(0, this.#rotatedCount));
    for (const [index, path] of this.#paths.slice(0, this.#rotatedCount).entries()) {
      if (path.endsWith(VOUCHED)) continue;
      this.disk.rename(path, path + VOUCHED);
      this.#paths[index] = path + VOUCHED;
    }
    await this.disk.sync(this.#paths.slice(0, this.#rotatedCount));
  }

  close(): void {
    this.#file?.close();
    this.#file = undefined;
  }
}
