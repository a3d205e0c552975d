import { HOLE_HASH, MAX_HOLE_BYTES, type RawChunk, splitChunks } from "../../chunks/index.js";
import type { WorkerPool } from "../../platform/platform.js";
import type { ContentCache, Contents } from "../contents/content-cache.js";

/** A smaller gap is sent as the zeros that it holds. */
const MIN_HOLE_BYTES = 256 * 1024;
const NO_DATA = Buffer.alloc(0);

/** The next chunks of some contents, from a boundary: one hole, or the chunks of about `length` bytes of data. */
export async function nextChunks(
  workers: WorkerPool,
  cache: ContentCache,
  contents: Contents,
  offset: number,
  length: number,
): Promise<RawChunk[]> {
  const { extents, size } = contents;
  const hole = extents
    .segments(offset, Math.min(size, offset + length + MIN_HOLE_BYTES))
    .find(([start, end, at]) => at === undefined && start < offset + length && end - start >= MIN_HOLE_BYTES);
  if (hole?.[0] === offset) {
    const end = Math.min(size, extents.nextMapped(offset), offset + MAX_HOLE_BYTES);
    return [{ hash: HOLE_HASH, size: end - offset, data: NO_DATA }];
  }
  const end = hole?.[0] ?? Math.min(size, offset + length);
  const data = Buffer.allocUnsafe(end - offset);
  cache.read(contents, data, offset);
  return splitChunks(workers, data, hole !== undefined || end === size);
}
