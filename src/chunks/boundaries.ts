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

/** The same memory as bytes and as little-endian words, which are twice as quick to hash. */
interface Memory {
  readonly bytes: Uint8Array;
  readonly words: Int32Array;
}

/** The first cut in (`from`, `to`] at which the hash meets `mask`, or -1. It goes by words as far as the one with the cut. */
function findCut({ bytes, words }: Memory, from: number, to: number, mask: number): number {
  let hash = 0;
  let at = from - WINDOW_BYTES;
  for (const wordsFrom = Math.min(to, (from + 3) & ~3); at < wordsFrom; at++) {
    hash = ((hash << 1) + (gear[bytes[at] as number] as number)) | 0;
    if ((hash & mask) === 0 && at >= from) return at + 1;
  }
  let index = at >> 2;
  for (const end = to >> 2; index < end; index++) {
    const word = words[index] as number;
    const first = ((hash << 1) + (gear[word & 255] as number)) | 0;
    const second = ((first << 1) + (gear[(word >>> 8) & 255] as number)) | 0;
    const third = ((second << 1) + (gear[(word >>> 16) & 255] as number)) | 0;
    const fourth = ((third << 1) + (gear[word >>> 24] as number)) | 0;
    if ((first & mask) === 0 || (second & mask) === 0 || (third & mask) === 0 || (fourth & mask) === 0) break;
    hash = fourth;
  }
  for (at = Math.max(at, index << 2); at < to; at++) {
    hash = ((hash << 1) + (gear[bytes[at] as number] as number)) | 0;
    if ((hash & mask) === 0) return at + 1;
  }
  return -1;
}

/** The end of the chunk that begins at `start`, or -1 if the data ends first. */
function findEnd(memory: Memory, start: number): number {
  const { length } = memory.bytes;
  const first = start + MIN_CHUNK_BYTES;
  if (first >= length) return -1;
  const easing = Math.min(start + EASING_BYTES, length);
  const limit = Math.min(start + MAX_CHUNK_BYTES, length);
  let end = findCut(memory, first, easing, HARD_MASK);
  if (end < 0) end = findCut(memory, easing, limit, EASY_MASK);
  return end < 0 && limit - start === MAX_CHUNK_BYTES ? limit : end;
}

/** The ends of the chunks in `data`, which starts on a boundary. Without `final`, an unfinished tail is left out. */
export function* chunkEnds(data: Buffer, final: boolean): Generator<number> {
  const skew = data.byteOffset % 4;
  const bytes = new Uint8Array(data.buffer, data.byteOffset - skew, data.length + skew);
  const memory = { bytes, words: new Int32Array(data.buffer, bytes.byteOffset, bytes.length >> 2) };
  let start = skew;
  for (let end = findEnd(memory, start); end >= 0; end = findEnd(memory, start)) {
    yield end - skew;
    start = end;
  }
  if (final && start < bytes.length) yield data.length;
}
