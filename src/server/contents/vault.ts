/**
 * Chunk data on its way in. Data is verified, written and flushed outside the ledger's turns, so what was found
 * there may be out of date by the time that a transaction refers to it. `reference` allows for that.
 */
import { type ChunkRef, dataBytes, isHole, type PackedChunk } from "../../chunks/index.js";
import { crc32 } from "../../platform/crc.js";
import type { DiskSpace } from "../../platform/disk.js";
import type { Logger, WorkerPool } from "../../platform/platform.js";
import { codeOf, FsError, messageOf } from "../../protocol/errors.js";
import type { Ledger } from "../ledger/ledger.js";
import type { Transaction } from "../ledger/transaction.js";
import type { View } from "../ledger/view.js";
import type { ChunkLocation, ChunkStore } from "../stores/chunk-store.js";
import { UnavailableError } from "../stores/errors.js";
import { CHUNKS, type ChunkRecord, DAMAGED } from "../tables.js";
import { type ChunkChange, chunkKey, isSameLocation, setChunks } from "./chunk-index.js";
import { ChunkReader, findDamaged, isIntact, type Located } from "./chunk-reader.js";

/** Space that uploads leave free, so that deleting and compacting still work on a full disk. */
const RESERVE_BYTES = 128 * 1024 * 1024;
const RESERVE_FRACTION = 0.05;
/** Further space that parts leave free, so that a file that will never fit does not keep everyone's small ones out. */
const HEADROOM_BYTES = 64 * 1024 * 1024;
const HEADROOM_FRACTION = 0.05;
const REPORTED_STEP_BYTES = 16 * 1024 * 1024;

interface Arrival {
  readonly chunk: PackedChunk;
  readonly crc: number;
  location?: ChunkLocation;
  /** The stored copy is damaged, and this one is to replace it. */
  repairs?: boolean;
  /** Why it could not be written. */
  failure?: FsError;
}

/** The chunks that came with one call. */
export interface Delivery {
  readonly arrivals: ReadonlyMap<string, Arrival>;
  readonly damaged: ReadonlySet<ChunkRef>;
}

/** Bytes of parts that have been let in, and may not show on the disk yet. A server's volumes share the disk, and so this. */
export interface Incoming {
  bytes: number;
}

export class Vault extends ChunkReader<Ledger> {
  /** Packs that are being, or have been, removed. No new record may point into one. */
  readonly condemned = new Set<number>();

  constructor(
    ledger: Ledger,
    store: ChunkStore,
    workers: WorkerPool,
    logger: Logger,
    private readonly incoming: Incoming,
  ) {
    super(ledger, store, workers, logger);
  }

  /** What uploads can use. */
  async space(): Promise<DiskSpace> {
    const { totalBytes, freeBytes } = await this.store.space();
    const reserve = Math.min(RESERVE_BYTES, Math.floor(totalBytes * RESERVE_FRACTION));
    return { totalBytes, freeBytes: Math.max(0, freeBytes - reserve) };
  }

  /** What clients are told. An exact figure would show whether the server had some contents already. */
  async reportedSpace(): Promise<DiskSpace> {
    const { totalBytes, freeBytes } = await this.space();
    const step = Math.max(1, Math.min(REPORTED_STEP_BYTES, Math.floor(totalBytes / 1000)));
    return { totalBytes, freeBytes: freeBytes - (freeBytes % step) };
  }

  /** As `receive`, for a part of a large file. */
  async receivePart(chunks: readonly PackedChunk[], admit: (view: View) => Promise<void>): Promise<Delivery> {
    const bytes = dataBytes(chunks);
    this.incoming.bytes += bytes;
    try {
      const claimed = this.incoming.bytes;
      const { freeBytes, totalBytes } = await this.space();
      if (bytes > 0 && claimed > freeBytes - Math.min(HEADROOM_BYTES, totalBytes * HEADROOM_FRACTION))
        throw new FsError("ENOSPC", "the server's disk is full");
      return await this.receive(chunks, admit);
    } finally {
      this.incoming.bytes -= bytes;
    }
  }

  /** Verifies chunks, and makes durable those of which no good copy is stored, unless `admit` throws. */
  async receive(chunks: readonly PackedChunk[], admit?: (view: View) => Promise<void>): Promise<Delivery> {
    const arrivals = new Map<string, Arrival>();
    const damaged = await findDamaged(this.workers, chunks);
    for (const chunk of chunks)
      if (!damaged.has(chunk)) arrivals.set(chunkKey(chunk), { chunk, crc: crc32(chunk.data) });
    if (arrivals.size === 0) return { arrivals, damaged };

    const fresh: Arrival[] = [];
    const known: [Arrival, ChunkRecord][] = [];
    const unique = [...arrivals.values()];
    const records = await this.ledger.read(async (view) => {
      await admit?.(view);
      return Promise.all([...arrivals.keys()].map((key) => view.get(CHUNKS, key)));
    });
    for (const [index, arrival] of unique.entries()) {
      const record = records[index];
      if (record) known.push([arrival, record]);
      else fresh.push(arrival);
    }
    // A good copy must not be thrown away in favour of one that has rotted unnoticed.
    const copies = await this.store.read(known.map(([, record]) => record));
    for (const [index, [arrival, record]] of known.entries()) {
      const data = copies[index];
      if (!record.damaged && data && (data.equals(arrival.chunk.data) || isIntact({ ...arrival.chunk, data })))
        continue;
      arrival.repairs = true;
      fresh.push(arrival);
    }
    await this.write(fresh);
    return { arrivals, damaged };
  }

  /** Counts one more use of each chunk, which is stored or came in `delivery`. */
  async reference(transaction: Transaction, chunks: readonly ChunkRef[], delivery: Delivery): Promise<void> {
    if (chunks.some((chunk) => delivery.damaged.has(chunk)))
      throw new FsError("EIO", "a chunk that was sent does not match its hash");
    const uses = new Map<string, number>();
    for (const chunk of chunks) {
      if (isHole(chunk)) continue;
      const key = chunkKey(chunk);
      uses.set(key, (uses.get(key) ?? 0) + 1);
    }
    const keys = [...uses.keys()];
    const records = await Promise.all(keys.map((key) => transaction.get(CHUNKS, key)));
    const changes: ChunkChange[] = [];
    for (const [index, key] of keys.entries()) {
      const record = records[index];
      const references = (record?.references ?? 0) + (uses.get(key) as number);
      const arrival = delivery.arrivals.get(key);
      if (record && !record.damaged && !arrival?.repairs) {
        changes.push([key, record, { ...record, references }]);
        continue;
      }
      if (!arrival) throw new FsError("ENODATA", "a piece refers to a damaged chunk; send its data");
      if (!arrival.failure && (!arrival.location || this.condemned.has(arrival.location.pack)))
        await this.write([arrival]);
      if (arrival.failure || !arrival.location) throw arrival.failure;
      const { pack, offset, length } = arrival.location;
      const { size, deferred } = arrival.chunk;
      const stored = { pack, offset, length, size, references, crc: arrival.crc };
      changes.push([key, record, deferred && length === size ? { ...stored, deferred } : stored]);
    }
    await setChunks(transaction, changes);
  }

  protected override async noteDamage(chunks: readonly Located[]): Promise<void> {
    await super.noteDamage(chunks);
    await this.ledger.write(async (transaction) => {
      for (const chunk of chunks) {
        const record = await transaction.get(CHUNKS, chunkKey(chunk));
        if (!record || !chunk.record || !isSameLocation(record, chunk.record)) continue;
        // Format 1 has no list of the damaged, so the record's own mark does not tell.
        if (await transaction.get(DAMAGED, chunkKey(chunk))) continue;
        await setChunks(transaction, [[chunkKey(chunk), record, { ...record, damaged: true }]]);
      }
    });
  }

  private async write(arrivals: readonly Arrival[]): Promise<void> {
    if (arrivals.length === 0) return;
    try {
      const chunks = arrivals.map((arrival) => arrival.chunk);
      if (dataBytes(chunks) > (await this.space()).freeBytes) throw new FsError("ENOSPC");
      const locations = await this.store.append(chunks);
      for (const [index, arrival] of arrivals.entries()) arrival.location = locations[index];
    } catch (error) {
      // That is no verdict on the update, which its client must send again.
      if (error instanceof UnavailableError) throw error;
      const failure = ["ENOSPC", "EDQUOT"].includes(codeOf(error) ?? "")
        ? new FsError("ENOSPC", "the server's disk is full")
        : new FsError("EIO", `the server could not write to its disk: ${messageOf(error)}`);
      this.logger.warn({ code: failure.code }, failure.message);
      for (const arrival of arrivals) arrival.failure = failure;
    }
  }
}
