import { hash as digest } from "node:crypto";
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { MAX_CHUNK_BYTES, type PackedChunk } from "./chunk.js";

/** A chunk's bytes are not those that its hash names. */
export class DamagedChunkError extends Error {
  override readonly name = "DamagedChunkError";
  readonly code = "EIO";

  constructor(readonly hash: Buffer) {
    super(`chunk ${hash.toString("hex", 0, 8)} is damaged: its contents do not match its hash`);
  }
}

const MIN_COMPRESSED_BYTES = 48;
const SAMPLE_BYTES = 512;
const SAMPLE_RUN_BYTES = 8;
/** One in 256 pairs of random bytes is equal, give or take the square root of that count. This many times that is no chance. */
const SKEWED_DEVIATIONS = 4.8;
const PROBE_BYTES = 6;
const counts = new Uint16Array(256);

/** As a string, a hash needs no memory outside the heap, which is slow to get and to collect. */
function hashText(data: Buffer): string {
  return digest("sha256", data, "binary");
}

export function hashChunk(data: Buffer): Buffer {
  return Buffer.from(hashText(data), "latin1");
}

function hasSkewedBytes(data: Buffer): boolean {
  const runs = Math.floor(Math.min(data.length, SAMPLE_BYTES) / SAMPLE_RUN_BYTES);
  const stride = (data.length - SAMPLE_RUN_BYTES) / (runs - 1);
  let pairs = 0;
  counts.fill(0);
  for (let run = 0; run < runs; run++) {
    const start = Math.floor(run * stride);
    for (let at = start; at < start + SAMPLE_RUN_BYTES; at++) {
      const byte = data[at] as number;
      const seen = counts[byte] as number;
      pairs += seen;
      counts[byte] = seen + 1;
    }
  }
  const sampled = runs * SAMPLE_RUN_BYTES;
  const randomPairs = (sampled * (sampled - 1)) / 2 / counts.length;
  return pairs > randomPairs + SKEWED_DEVIATIONS * Math.sqrt(randomPairs);
}

/** Evenly spread bytes still compress if they repeat. */
function repeatsItself(data: Buffer): boolean {
  const at = Math.floor(data.length * 0.8);
  return data.indexOf(data.subarray(at, at + PROBE_BYTES)) < at;
}

/** A guess that costs a small part of what deflate spends on finding that random data does not shrink. */
export function looksCompressible(data: Buffer): boolean {
  return data.length >= MIN_COMPRESSED_BYTES && (hasSkewedBytes(data) || repeatsItself(data));
}

/** In haste it takes half as long, and leaves about a twentieth more. */
export type Effort = keyof typeof LEVELS;
const LEVELS = { thorough: 6, hasty: 2 } as const;

/** The raw deflate of `data` if that is shorter, and otherwise `data` itself. */
export function deflateIfShorter(data: Buffer, effort: Effort = "thorough"): Buffer {
  const deflated = deflateRawSync(data, { level: LEVELS[effort], chunkSize: data.length + 64 });
  return deflated.length < data.length ? deflated : data;
}

export function packChunk(data: Buffer, compress: boolean, hash: Buffer = hashChunk(data)): PackedChunk {
  return { hash, size: data.length, data: compress && looksCompressible(data) ? deflateIfShorter(data) : data };
}

/** A chunk's verified contents, or undefined if it is damaged. Never inflates past `size`. */
export function tryUnpackChunk({ hash, size, data }: PackedChunk): Buffer | undefined {
  let contents = data;
  if (data.length < size) {
    if (size > MAX_CHUNK_BYTES) return undefined;
    try {
      contents = inflateRawSync(data, { maxOutputLength: size, chunkSize: size + 64 });
    } catch {
      return undefined;
    }
  }
  return contents.length === size && hashText(contents) === hash.toString("latin1") ? contents : undefined;
}

export function unpackChunk(chunk: PackedChunk): Buffer {
  const contents = tryUnpackChunk(chunk);
  if (!contents) throw new DamagedChunkError(chunk.hash);
  return contents;
}
