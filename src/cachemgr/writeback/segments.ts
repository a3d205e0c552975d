import {
  type ChunkRef,
  HOLE_HASH,
  isHole,
  MAX_HOLE_BYTES,
  type RawChunk,
  splitChunks,
  totalSize,
  withContents,
} from "../../chunks/index.js";
import { BufferPool } from "../../platform/buffer-pool.js";
import type { WorkerPool } from "../../platform/platform.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Contents } from "../contents/blob.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { Waiting } from "../waiting.js";

/** A smaller gap is sent as the zeros that it holds. */
const MIN_HOLE_BYTES = 256 * 1024;
const NO_DATA = Buffer.alloc(0);
const SPARE_BUFFERS = 4;

/** Reads the contents of one upload as chunks. */
export class Segments {
  #buffers: BufferPool | undefined;

  constructor(
    private readonly workers: WorkerPool,
    private readonly cache: ContentCache,
    private readonly contents: Contents,
    /** Waits for a range that a backfill has yet to bring. */
    private readonly filled: (start: number, end: number) => Waiting,
  ) {}

  /** The next chunks, from a boundary: one hole, or the chunks of about `length` bytes of data. */
  async next(offset: number, length: number): Promise<RawChunk[]> {
    const { extents, size, blob } = this.contents;
    const cuts = blob.cuts?.between(offset, offset + length) ?? [];
    if (cuts.length > 0 && extents.isInPlace(offset, offset + totalSize(cuts))) {
      // Their hashes date from the writing, so the server's check of them covers this disk too.
      const data = this.#allocate(length).subarray(0, totalSize(cuts));
      this.cache.files.read(blob.id, data, offset);
      return withContents(
        cuts,
        data,
        cuts.map((cut) => cut.isPromising),
      );
    }
    const hole = extents
      .segments(offset, Math.min(size, offset + length + MIN_HOLE_BYTES))
      .find(([start, end, at]) => at === undefined && start < offset + length && end - start >= MIN_HOLE_BYTES);
    if (hole?.[0] === offset) {
      const end = Math.min(size, extents.nextMapped(offset), offset + MAX_HOLE_BYTES);
      return [{ hash: HOLE_HASH, size: end - offset, data: NO_DATA }];
    }
    const end = hole?.[0] ?? Math.min(size, offset + length);
    const filling = this.filled(offset, end);
    if (filling) await filling;
    const data = this.#allocate(end - offset);
    this.cache.read(this.contents, data, offset);
    return splitChunks(this.workers, data, hole !== undefined || end === size);
  }

  /** Reads chunks that are known already. */
  async load(offset: number, chunks: readonly ChunkRef[]): Promise<RawChunk[]> {
    await this.filled(offset, offset + totalSize(chunks));
    let end = offset;
    return chunks.map(({ hash, size }) => {
      const data = isHole({ hash }) ? NO_DATA : Buffer.allocUnsafe(size);
      this.cache.read(this.contents, data, end);
      end += size;
      return { hash, size, data };
    });
  }

  /** The server has all of a segment, and would ignore a packet of it that was sent again. Its memory can take another. */
  recycle([first]: readonly RawChunk[]): void {
    if (first) this.#buffers?.give(Buffer.from(first.data.buffer));
  }

  /** Throws `DamagedBlobError` if that range is not as it was written. */
  verify(offset: number, length: number): void {
    this.cache.read(this.contents, Buffer.allocUnsafe(length), offset);
  }

  #allocate(length: number): Buffer {
    if (length !== MAX_TRANSFER_BYTES) return Buffer.allocUnsafe(length);
    this.#buffers ??= new BufferPool(MAX_TRANSFER_BYTES, SPARE_BUFFERS);
    return this.#buffers.take();
  }
}
