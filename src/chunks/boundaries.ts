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

// A constant that is not exported is one that V8 compiles into the loop.
const gear = GEAR.slice();

/** The first cut in (`from`, `to`] at which the hash meets `mask`, or -1. Taking four bytes a step doubles its speed. */
function findCut(data: DataView, from: number, to: number, mask: number): number {
  let hash = 0;
  let at = from - WINDOW_BYTES;
  for (; at < from; at++) hash = ((hash << 1) + (gear[data.getUint8(at)] as number)) | 0;
  for (; at + 4 <= to; at += 4) {
    const word = data.getInt32(at, true);
    hash = ((hash << 1) + (gear[word & 255] as number)) | 0;
    if ((hash & mask) === 0) return at + 1;
    hash = ((hash << 1) + (gear[(word >>> 8) & 255] as number)) | 0;
    if ((hash & mask) === 0) return at + 2;
    hash = ((hash << 1) + (gear[(word >>> 16) & 255] as number)) | 0;
    if ((hash & mask) === 0) return at + 3;
    hash = ((hash << 1) + (gear[word >>> 24] as number)) | 0;
    if ((hash & mask) === 0) return at + 4;
  }
  for (; at < to; at++) {
    hash = ((hash << 1) + (gear[data.getUint8(at)] as number)) | 0;
    if ((hash & mask) === 0) return at + 1;
  }
  return -1;
}

/** The end of the chunk that begins at `start`, or -1 if the data ends first. */
function findEnd(data: DataView, start: number): number {
  const first = start + MIN_CHUNK_BYTES;
  if (first >= data.byteLength) return -1;
  const easing = Math.min(start + EASING_BYTES, data.byteLength);
  const limit = Math.min(start + MAX_CHUNK_BYTES, data.byteLength);
  let end = findCut(data, first, easing, HARD_MASK);
  if (end < 0) end = findCut(data, easing, limit, EASY_MASK);
  return end < 0 && limit - start === MAX_CHUNK_BYTES ? limit : end;
}

/** The ends of the chunks in `data`, which starts on a boundary. Without `final`, an unfinished tail is left out. */
export function* chunkEnds(data: Buffer, final: boolean): Generator<number> {
  const view = new DataView(data.buffer, data.byteOffset, data.length);
  let start = 0;
  for (let end = findEnd(view, 0); end >= 0; end = findEnd(view, start)) {
    yield end;
    start = end;
  }
  if (final && start < data.length) yield data.length;
}
