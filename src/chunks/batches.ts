import type { WorkerPool } from "../platform/platform.js";
import { chunkEnds } from "./boundaries.js";
import { type ChunkRef, type PackedChunk, totalSize } from "./chunk.js";
import { decodeChunkList, encodeChunkList } from "./list.js";
import { DamagedChunkError, deflateIfShorter, type Effort, packChunk, unpackChunk } from "./packing.js";
import { asBuffer, bundle, DEFLATE, listChunks, SPLIT, UNPACK, unbundle } from "./tasks.js";

/** A chunk with its uncompressed contents. */
export interface RawChunk extends ChunkRef {
  readonly data: Buffer;
  /** Whether it looks compressible, if that is known. */
  readonly isPromising?: boolean;
}

// Up to these sizes the work takes about a millisecond at most, and is done in place.
const IN_PLACE_SPLIT_BYTES = 256 * 1024;
export const IN_PLACE_DEFLATE_BYTES = 32 * 1024;
const IN_PLACE_UNPACK_BYTES = 256 * 1024;

function memoryOf(bytes: Uint8Array): ArrayBuffer[] {
  return bytes.buffer instanceof ArrayBuffer ? [bytes.buffer] : [];
}

/** `data` holds their contents end to end. */
export function withContents(
  refs: readonly ChunkRef[],
  data: Buffer,
  promising?: readonly (boolean | undefined)[],
): RawChunk[] {
  let end = 0;
  return refs.map(({ hash, size }, index) => {
    end += size;
    return { hash, size, data: data.subarray(end - size, end), isPromising: promising?.[index] };
  });
}

/**
 * Cuts `data`, which starts on a boundary, into hashed chunks. If `data` spans all of its memory, the chunks may take
 * that memory over, which leaves `data` empty.
 */
export async function splitChunks(workers: WorkerPool, data: Buffer, final: boolean): Promise<RawChunk[]> {
  if (data.length <= IN_PLACE_SPLIT_BYTES) return withContents(listChunks(data, final), data);
  const own = data.length === data.buffer.byteLength ? data : bundle([data]).bytes;
  const { bytes, list, promising } = await workers.run(SPLIT, { bytes: own, final }, memoryOf(own));
  return withContents(decodeChunkList(asBuffer(list)), asBuffer(bytes), promising);
}

/** The packed data of each chunk, which is its own data if it does not shrink. */
export async function deflateChunks(workers: WorkerPool, raw: readonly RawChunk[], effort: Effort): Promise<Buffer[]> {
  if (totalSize(raw) <= IN_PLACE_DEFLATE_BYTES) return raw.map((chunk) => deflateIfShorter(chunk.data, effort));
  const input = { ...bundle(raw.map((chunk) => chunk.data)), effort };
  const deflated = unbundle(await workers.run(DEFLATE, input, memoryOf(input.bytes)));
  return raw.map((chunk, index) => (deflated[index]?.length ? deflated[index] : chunk.data));
}

/** Cuts and packs a whole file in place. For contents so small that a wait would cost more than the work. */
export function packWhole(data: Buffer, compress: boolean): PackedChunk[] {
  const chunks: PackedChunk[] = [];
  let start = 0;
  for (const end of chunkEnds(data, true)) {
    chunks.push(packChunk(data.subarray(start, end), compress));
    start = end;
  }
  return chunks;
}

/** The verified contents of each chunk. Rejects with `DamagedChunkError`. */
export async function unpackChunks(workers: WorkerPool, chunks: readonly PackedChunk[]): Promise<Buffer[]> {
  // Hashing alone costs about as much as the copy that a worker would need.
  const deflated = chunks.filter((chunk) => chunk.data.length < chunk.size);
  if (totalSize(deflated) <= IN_PLACE_UNPACK_BYTES) return chunks.map((chunk) => unpackChunk(chunk));
  const input = { ...bundle(chunks.map((chunk) => chunk.data)), list: encodeChunkList(chunks) };
  const output = await workers.run(UNPACK, input, memoryOf(input.bytes));
  const damaged = chunks[output.damaged ?? -1];
  if (damaged) throw new DamagedChunkError(damaged.hash);
  const inflated = unbundle(output);
  return chunks.map((chunk, index) => (inflated[index]?.length ? inflated[index] : chunk.data));
}

/** The parts end to end, without a copy if that is how they lie already. */
export function joinParts(parts: readonly Buffer[]): Buffer {
  const [first] = parts;
  let end = first?.byteOffset ?? 0;
  for (const part of parts) {
    if (part.buffer !== first?.buffer || part.byteOffset !== end) return Buffer.concat(parts);
    end += part.length;
  }
  return first ? Buffer.from(first.buffer, first.byteOffset, end - first.byteOffset) : Buffer.alloc(0);
}
