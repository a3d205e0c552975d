/**
 * Chunk data on its way in and out. Data is verified, written and flushed outside the ledger's turns, so what was found
 * there may be out of date by the time that a transaction refers to it. `reference` allows for that.
 */
import {
  type ChunkRef,
  DamagedChunkError,
  isHole,
  type PackedChunk,
  unpackChunk,
  unpackChunks,
} from "../../chunks/index.js";
import type { DiskSpace } from "../../platform/disk.js";
import type { Logger, WorkerPool } from "../../platform/platform.js";
import { codeOf, FsError, messageOf } from "../../protocol/errors.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Ledger } from "../ledger/ledger.js";
import type { Transaction } from "../ledger/transaction.js";
import type { View } from "../ledger/view.js";
import type { ChunkLocation, ChunkStore } from "../stores/chunk-store.js";
import { CHUNKS, type ChunkRecord } from "../tables.js";
import { chunkKey, isSameLocation, setChunk } from "./chunk-index.js";

/** Space that uploads leave free, so that deleting and compacting still work on a full disk. */
const RESERVE_BYTES = 128 * 1024 * 1024;
const RESERVE_FRACTION = 0.05;

interface Arrival {
  readonly chunk: PackedChunk;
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

/** A stored chunk and where it was when the index was read. */
export interface Located extends ChunkRef {
  readonly record: ChunkRecord | undefined;
}

export class Vault {
  /** Packs that are being, or have been, removed. No new record may point into one. */
  readonly condemned = new Set<number>();

  constructor(
    private readonly ledger: Ledger,
    private readonly store: ChunkStore,
    private readonly workers: WorkerPool,
    private readonly logger: Logger,
  ) {}

  /** What uploads can use. */
  async space(): Promise<DiskSpace> {
    const { totalBytes, freeBytes } = await this.store.space();
    const reserve = Math.min(RESERVE_BYTES, Math.floor(totalBytes * RESERVE_FRACTION));
    return { totalBytes, freeBytes: Math.max(0, freeBytes - reserve) };
  }

  /** Verifies chunks, and makes durable those of which no good copy is stored. */
  async receive(chunks: readonly PackedChunk[]): Promise<Delivery> {
    const arrivals = new Map<string, Arrival>();
    const damaged = await findDamaged(this.workers, chunks);
    for (const chunk of chunks) if (!damaged.has(chunk)) arrivals.set(chunkKey(chunk), { chunk });
    if (arrivals.size === 0) return { arrivals, damaged };

    const fresh: Arrival[] = [];
    const known: [Arrival, ChunkRecord][] = [];
    await this.ledger.read(async (view) => {
      for (const [key, arrival] of arrivals) {
        const record = await view.get(CHUNKS, key);
        if (record) known.push([arrival, record]);
        else fresh.push(arrival);
      }
    });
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

  /** Counts one more use of a chunk that is stored, or that came in `delivery`. */
  async reference(transaction: Transaction, chunk: ChunkRef, delivery: Delivery): Promise<void> {
    if (delivery.damaged.has(chunk)) throw new FsError("EIO", "a chunk that was sent does not match its hash");
    if (isHole(chunk)) return;
    const key = chunkKey(chunk);
    const record = await transaction.get(CHUNKS, key);
    const references = (record?.references ?? 0) + 1;
    const arrival = delivery.arrivals.get(key);
    if (record && !record.damaged && !arrival?.repairs)
      return setChunk(transaction, key, record, { ...record, references });
    if (!arrival) throw new FsError("ENODATA", "a piece refers to a damaged chunk; send its data");
    if (!arrival.failure && (!arrival.location || this.condemned.has(arrival.location.pack)))
      await this.write([arrival]);
    if (arrival.failure || !arrival.location) throw arrival.failure;
    return setChunk(transaction, key, record, { ...arrival.location, size: chunk.size, references });
  }

  async locate(view: View, chunks: readonly ChunkRef[]): Promise<Located[]> {
    const located: Located[] = [];
    for (const chunk of chunks) located.push({ ...chunk, record: await view.get(CHUNKS, chunkKey(chunk)) });
    return located;
  }

  /** The verified, packed data of each chunk. A hole has none. */
  async load(chunks: readonly Located[]): Promise<Buffer[]> {
    const loaded = (await this.loadStored(chunks.filter((chunk) => !isHole(chunk)))).values();
    return chunks.map((chunk) => (isHole(chunk) ? Buffer.alloc(0) : (loaded.next().value as Buffer)));
  }

  private async loadStored(chunks: readonly Located[]): Promise<Buffer[]> {
    const records = chunks.flatMap(({ record }) => (record ? [record] : []));
    if (records.length < chunks.length) throw new FsError("ESTALE", "that version has been reclaimed");
    const stored = await this.store.read(records);
    const packed = chunks.map(({ hash, size }, index) => ({ hash, size, data: stored[index] ?? Buffer.alloc(0) }));
    const damaged = await findDamaged(this.workers, packed);
    if (damaged.size === 0) return packed.map((chunk) => chunk.data);

    // Compaction or a repair may have moved them since they were located.
    const again = await this.ledger.read((view) => this.locate(view, chunks));
    const hasMoved = (record: ChunkRecord, index: number): boolean => {
      const now = again[index]?.record;
      return !now || !isSameLocation(now, record);
    };
    if (records.some(hasMoved)) return this.loadStored(again);
    const bad = new Set([...damaged].map(chunkKey));
    await this.noteDamage(again.filter((chunk) => bad.has(chunkKey(chunk))));
    throw new FsError(
      "EIO",
      'the server\'s copy of this file is damaged; save it again, or run "mfs fsck" on the server',
    );
  }

  private async noteDamage(chunks: readonly Located[]): Promise<void> {
    this.logger.error({ chunks: chunks.map(chunkKey).slice(0, 10) }, "stored chunks are damaged");
    await this.ledger.write(async (transaction) => {
      for (const chunk of chunks) {
        const record = await transaction.get(CHUNKS, chunkKey(chunk));
        if (!record || record.damaged || !chunk.record || !isSameLocation(record, chunk.record)) continue;
        transaction.put(CHUNKS, chunkKey(chunk), { ...record, damaged: true });
      }
    });
  }

  private async write(arrivals: readonly Arrival[]): Promise<void> {
    if (arrivals.length === 0) return;
    try {
      const chunks = arrivals.map((arrival) => arrival.chunk);
      const bytes = chunks.reduce((sum, chunk) => sum + chunk.data.length, 0);
      if (bytes > (await this.space()).freeBytes) throw new FsError("ENOSPC");
      const locations = await this.store.append(chunks);
      for (const [index, arrival] of arrivals.entries()) arrival.location = locations[index];
    } catch (error) {
      const failure = ["ENOSPC", "EDQUOT"].includes(codeOf(error) ?? "")
        ? new FsError("ENOSPC", "the server's disk is full")
        : new FsError("EIO", `the server could not write to its disk: ${messageOf(error)}`);
      this.logger.warn({ code: failure.code }, failure.message);
      for (const arrival of arrivals) arrival.failure = failure;
    }
  }
}

function isIntact(chunk: PackedChunk): boolean {
  try {
    unpackChunk(chunk);
    return true;
  } catch {
    return false;
  }
}

/** Those whose data does not match their hash. Only a few megabytes are inflated at a time. */
export async function findDamaged(workers: WorkerPool, chunks: readonly PackedChunk[]): Promise<Set<ChunkRef>> {
  const damaged = new Set<ChunkRef>();
  const deflated: PackedChunk[] = [];
  for (const chunk of chunks) {
    // Hashing alone costs about as much as the copy that a worker would need.
    if (chunk.data.length < chunk.size) deflated.push(chunk);
    else if (!isIntact(chunk)) damaged.add(chunk);
  }
  for (let start = 0, end = 0; start < deflated.length; start = end) {
    for (let bytes = 0; end < deflated.length && bytes < MAX_TRANSFER_BYTES; end++) bytes += deflated[end]?.size ?? 0;
    const slice = deflated.slice(start, end);
    try {
      await unpackChunks(workers, slice);
    } catch (error) {
      if (!(error instanceof DamagedChunkError)) throw error;
      for (const chunk of slice) if (!isIntact(chunk)) damaged.add(chunk);
    }
  }
  return damaged;
}
