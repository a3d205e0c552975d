import {
  type ChunkRef,
  DamagedChunkError,
  Deflater,
  isHole,
  type Outlet,
  type PackedChunk,
  unpackChunk,
  unpackChunks,
} from "../../chunks/index.js";
import { crc32 } from "../../platform/crc.js";
import type { Logger, WorkerPool } from "../../platform/platform.js";
import { FsError } from "../../protocol/errors.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Ledger } from "../ledger/ledger.js";
import { Turnstile } from "../ledger/turnstile.js";
import type { View } from "../ledger/view.js";
import type { ChunkStore } from "../stores/chunk-store.js";
import { CHUNKS, type ChunkRecord } from "../tables.js";
import { chunkKey, isSameLocation } from "./chunk-index.js";

/** Each holds a slice in memory, and the link does not slow the calls that ask for them. */
const CHECKS_AT_ONCE = 4;

/** A stored chunk and where it was when the index was read. */
export interface Located extends ChunkRef {
  readonly record: ChunkRecord | undefined;
}

/** Reads and verifies a volume's chunks, and changes nothing. */
export class ChunkReader<Source extends Pick<Ledger, "read"> = Pick<Ledger, "read">> {
  private readonly deflater: Deflater;
  private readonly checking = new Turnstile(CHECKS_AT_ONCE);

  constructor(
    protected readonly ledger: Source,
    protected readonly store: ChunkStore,
    protected readonly workers: WorkerPool,
    protected readonly logger: Logger,
  ) {
    this.deflater = new Deflater(workers);
  }

  async locate(view: View, chunks: readonly ChunkRef[]): Promise<Located[]> {
    const records = await Promise.all(chunks.map((chunk) => view.get(CHUNKS, chunkKey(chunk))));
    return chunks.map((chunk, index) => ({ hash: chunk.hash, size: chunk.size, record: records[index] }));
  }

  /** The verified data of each chunk, packed as suits the link. A hole has none. */
  async load(chunks: readonly Located[], outlet: () => Outlet): Promise<Buffer[]> {
    const loaded = (await this.loadStored(chunks.filter((chunk) => !isHole(chunk)))).values();
    const stored = chunks.map(({ hash, size, record }) => {
      const data = isHole({ hash }) ? Buffer.alloc(0) : (loaded.next().value as Buffer);
      // Compaction may have deflated it since it was located.
      return { hash, size, data, isPromising: record?.deferred === true && data.length === size };
    });
    return (await this.deflater.pack(stored, outlet)).map((chunk) => chunk.data);
  }

  /** The verified, unpacked contents of chunks that are no holes. */
  async contents(chunks: readonly Located[]): Promise<Buffer[]> {
    const stored = await this.loadStored(chunks);
    const packed = chunks.map(({ hash, size }, index) => ({ hash, size, data: stored[index] as Buffer }));
    return unpackChunks(this.workers, packed);
  }

  /** Reads chunks that are no holes, only to note any damage. */
  async check(chunks: readonly Located[]): Promise<void> {
    for (const slice of slicesOf(chunks)) await this.checking.run(() => this.loadStored(slice)).catch(passOver);
  }

  private async loadStored(chunks: readonly Located[]): Promise<Buffer[]> {
    const records = chunks.flatMap(({ record }) => (record ? [record] : []));
    if (records.length < chunks.length) throw new FsError("ESTALE", "that version has been reclaimed");
    const stored = await this.store.read(records);
    const packed = chunks.map(({ hash, size }, index) => ({ hash, size, data: stored[index] ?? Buffer.alloc(0) }));
    // The client checks the hash, so a checksum will do here. It spares inflating and hashing all that is read.
    const unproven = packed.filter(({ data }, index) => data.length === 0 || crc32(data) !== records[index]?.crc);
    const damaged = await findDamaged(this.workers, unproven);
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

  protected async noteDamage(chunks: readonly Located[]): Promise<void> {
    this.logger.error({ chunks: chunks.map(chunkKey).slice(0, 10) }, "stored chunks are damaged");
  }
}

/** For a check, after which a transaction gives the verdict. An outage of a store still ends it. */
export function passOver(error: unknown): undefined {
  if (!(error instanceof FsError)) throw error;
  return undefined;
}

function* slicesOf<Chunk extends ChunkRef>(chunks: readonly Chunk[]): Generator<Chunk[]> {
  for (let start = 0, end = 0; start < chunks.length; start = end) {
    for (let bytes = 0; end < chunks.length && bytes < MAX_TRANSFER_BYTES; end++) bytes += chunks[end]?.size ?? 0;
    yield chunks.slice(start, end);
  }
}

export function isIntact(chunk: PackedChunk): boolean {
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
  for (const slice of slicesOf(deflated)) {
    try {
      await unpackChunks(workers, slice);
    } catch (error) {
      if (!(error instanceof DamagedChunkError)) throw error;
      for (const chunk of slice) if (!isIntact(chunk)) damaged.add(chunk);
    }
  }
  return damaged;
}
