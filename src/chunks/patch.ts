/** A chunk that differs little from what an older version has in its place travels as the bytes that differ. */
import { inflateRawSync } from "node:zlib";
import type { ChunkRef } from "./chunk.js";

/** Ranges of a chunk, as start and exclusive end, in order and apart. */
type Kept = readonly (readonly [start: number, end: number])[];

export interface Patch extends ChunkRef {
  /** What is as it was. */
  readonly kept: Kept;
  /** All other bytes end to end, as raw deflate if that is shorter than they are. */
  readonly rest: Buffer;
}

function keptBytes(kept: Kept): number {
  return kept.reduce((sum, [start, end]) => sum + end - start, 0);
}

export function isOrderly(kept: Kept, size: number): boolean {
  return kept.every(([start, end], index) => start >= (kept[index - 1]?.[1] ?? 0) && start < end && end <= size);
}

/** The ranges between those that are kept. */
function gapsOf(kept: Kept, size: number): Kept {
  return [...kept, [size, size]].map(([start], index) => [kept[index - 1]?.[1] ?? 0, start]);
}

/** A patch's `rest`, before it is deflated. */
export function restOf(data: Buffer, kept: Kept): Buffer {
  return Buffer.concat(gapsOf(kept, data.length).map(([start, end]) => data.subarray(start, end)));
}

/** Turns the old bytes in `data` into the chunk's. False if `rest` does not fit. The caller checks the hash. */
export function applyPatch(data: Buffer, { size, kept, rest }: Patch): boolean {
  const length = size - keptBytes(kept);
  let bytes = rest;
  try {
    if (rest.length < length) bytes = inflateRawSync(rest, { maxOutputLength: length });
  } catch {
    return false;
  }
  if (bytes.length !== length) return false;
  let at = 0;
  for (const [start, end] of gapsOf(kept, size)) at += bytes.copy(data, start, at, at + end - start);
  return true;
}
