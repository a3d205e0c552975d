import type { RawChunk } from "./batches.js";
import { chunkEnds } from "./boundaries.js";
import { MAX_CHUNK_BYTES } from "./chunk.js";
import { hashChunk } from "./packing.js";

let known: RawChunk | undefined;

/** The chunk that a long run of zeros is cut into, from any boundary in it. A hole in a file need not be read or hashed. */
export function zeroChunk(): RawChunk {
  if (!known) {
    const zeros = Buffer.alloc(2 * MAX_CHUNK_BYTES);
    const data = zeros.subarray(0, chunkEnds(zeros, false)[0]);
    known = { hash: hashChunk(data), size: data.length, data };
  }
  return known;
}
