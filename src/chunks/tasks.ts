/** The work that runs in the pool. Many chunks cross as one buffer, which is moved between threads, not copied. */
import type { Task } from "../platform/platform.js";
import { chunkEnds } from "./boundaries.js";
import type { ChunkRef } from "./chunk.js";
import { decodeChunkList, encodeChunkList } from "./list.js";
import { deflateIfShorter, type Effort, hashChunk, looksCompressible, tryUnpackChunk } from "./packing.js";

export interface Bundle {
  readonly bytes: Uint8Array;
  readonly lengths: readonly number[];
}

const NOTHING = Buffer.alloc(0);

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** Copies `parts` into memory of their own. */
export function bundle(parts: readonly Buffer[]): Bundle {
  const lengths = parts.map((part) => part.length);
  const bytes = Buffer.allocUnsafeSlow(lengths.reduce((sum, length) => sum + length, 0));
  let at = 0;
  for (const part of parts) at += part.copy(bytes, at);
  return { bytes, lengths };
}

export function unbundle({ bytes, lengths }: Bundle): Buffer[] {
  const whole = asBuffer(bytes);
  let end = 0;
  return lengths.map((length) => {
    end += length;
    return whole.subarray(end - length, end);
  });
}

/** Each chunk is cut, hashed and shown to `each` in one go, while it is in the processor's cache. */
export function listChunks(data: Buffer, final: boolean, each?: (contents: Buffer) => void): ChunkRef[] {
  const refs: ChunkRef[] = [];
  let start = 0;
  for (const end of chunkEnds(data, final)) {
    const contents = data.subarray(start, end);
    refs.push({ hash: hashChunk(contents), size: contents.length });
    each?.(contents);
    start = end;
  }
  return refs;
}

/** Hands `bytes` back with their encoded chunk list, and which of the chunks look compressible. */
export function split({ bytes, final }: { bytes: Uint8Array; final: boolean }): {
  bytes: Uint8Array;
  list: Uint8Array;
  promising: boolean[];
} {
  const promising: boolean[] = [];
  const refs = listChunks(asBuffer(bytes), final, (contents) => promising.push(looksCompressible(contents)));
  return { bytes, list: encodeChunkList(refs), promising };
}

/** A part that did not shrink comes back empty. */
export function deflate(input: Bundle & { effort: Effort }): Bundle {
  return bundle(
    unbundle(input).map((part) => {
      const packed = deflateIfShorter(part, input.effort);
      return packed === part ? NOTHING : packed;
    }),
  );
}

/** A part that was not compressed comes back empty. `damaged` is the index of the first bad part. */
export function unpack(input: Bundle & { list: Uint8Array }): Bundle & { damaged?: number } {
  const parts = unbundle(input);
  const inflated: Buffer[] = [];
  for (const [index, ref] of decodeChunkList(asBuffer(input.list)).entries()) {
    const data = parts[index] ?? NOTHING;
    const contents = tryUnpackChunk({ ...ref, data });
    if (!contents) return { ...bundle([]), damaged: index };
    inflated.push(contents === data ? NOTHING : contents);
  }
  return bundle(inflated);
}

function task<Input, Output>(name: string, run: (input: Input) => Output): Task<Input, Output> {
  return { module: import.meta.url, name, run };
}

export const SPLIT = task("split", split);
export const DEFLATE = task("deflate", deflate);
export const UNPACK = task("unpack", unpack);
