import { createHash } from "node:crypto";
import { type ChunkRef, HASH_BYTES } from "./chunk.js";
import { hashChunk } from "./packing.js";

/** One entry of an encoded list: the hash, then the size as a little-endian uint32. */
export const CHUNK_REF_BYTES = HASH_BYTES + 4;

export function encodeChunkList(refs: readonly ChunkRef[]): Buffer {
  const list = Buffer.allocUnsafe(refs.length * CHUNK_REF_BYTES);
  let at = 0;
  for (const { hash, size } of refs) {
    if (hash.length !== HASH_BYTES) throw new RangeError(`a chunk's hash has ${HASH_BYTES} bytes, not ${hash.length}`);
    list.set(hash, at);
    at = list.writeUInt32LE(size, at + HASH_BYTES);
  }
  return list;
}

export function countChunks(list: Buffer): number {
  return list.length / CHUNK_REF_BYTES;
}

/** The hashes share `list`'s memory. */
export function decodeChunkList(list: Buffer): ChunkRef[] {
  if (list.length % CHUNK_REF_BYTES !== 0) {
    throw Object.assign(new Error(`a chunk list of ${list.length} bytes ends inside an entry`), { code: "EIO" });
  }
  const refs: ChunkRef[] = [];
  for (let at = 0; at < list.length; at += CHUNK_REF_BYTES) {
    refs.push({ hash: list.subarray(at, at + HASH_BYTES), size: list.readUInt32LE(at + HASH_BYTES) });
  }
  return refs;
}

/** The SHA-256 of a whole encoded list. */
export function digestOf(refs: readonly ChunkRef[]): Buffer {
  return hashChunk(encodeChunkList(refs));
}

/** The same, given a part at a time. */
export class ListDigest {
  private readonly hash = createHash("sha256");

  add(refs: readonly ChunkRef[]): void {
    this.hash.update(encodeChunkList(refs));
  }

  addEncoded(list: Buffer): void {
    this.hash.update(list);
  }

  finish(): Buffer {
    return this.hash.digest();
  }
}
