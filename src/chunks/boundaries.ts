/**
 * Content-defined chunking after FastCDC: a gear hash over the last 32 bytes, no cut below the minimum size, and a cut
 * that is harder to meet before `EASING_BYTES` than after it, which keeps sizes near the average. The table and the masks
 * are part of the data format: changing them stops new versions from sharing chunks with stored ones.
 */
import { createHash } from "node:crypto";
import { AVERAGE_CHUNK_BYTES, MAX_CHUNK_BYTES, MIN_CHUNK_BYTES } from "./chunk.js";

export const GEAR = Int32Array.from({ length: 256 }, (_, byte) =>
  createHash("sha256").update(`mfs gear ${byte}`).digest().readInt32LE(0),
);

const WINDOW_BYTES = 32;
const EASING_BYTES = AVERAGE_CHUNK_BYTES - 2048;
// The high bits depend on the whole window, the low ones on its last bytes only.
const HARD_MASK = -1 << (32 - 15);
const EASY_MASK = -1 << (32 - 12);

/** The end of the chunk that begins at `start`, or -1 if the data ends first. */
function findEnd(data: Uint8Array, start: number): number {
  const first = start + MIN_CHUNK_BYTES;
  if (first >= data.length) return -1;
  const easing = Math.min(start + EASING_BYTES, data.length);
  const limit = Math.min(start + MAX_CHUNK_BYTES, data.length);
  const gear = GEAR;
  let hash = 0;
  let at = first - WINDOW_BYTES;
  for (; at < first; at++) hash = ((hash << 1) + (gear[data[at] as number] as number)) | 0;
  for (; at < easing; at++) {
    hash = ((hash << 1) + (gear[data[at] as number] as number)) | 0;
    if ((hash & HARD_MASK) === 0) return at + 1;
  }
  for (; at < limit; at++) {
    hash = ((hash << 1) + (gear[data[at] as number] as number)) | 0;
    if ((hash & EASY_MASK) === 0) return at + 1;
  }
  return limit - start === MAX_CHUNK_BYTES ? limit : -1;
}

/** The ends of the chunks in `data`, which starts on a boundary. Without `final`, an unfinished tail is left out. */
export function chunkEnds(data: Buffer, final: boolean): number[] {
  const ends: number[] = [];
  let start = 0;
  for (let end = findEnd(data, 0); end >= 0; end = findEnd(data, start)) {
    ends.push(end);
    start = end;
  }
  if (final && start < data.length) ends.push(data.length);
  return ends;
}
