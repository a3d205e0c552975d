export const MIN_CHUNK_BYTES = 6 * 1024;
export const AVERAGE_CHUNK_BYTES = 16 * 1024;
export const MAX_CHUNK_BYTES = 48 * 1024;
/** SHA-256. */
export const HASH_BYTES = 32;

/** A chunk's name and its uncompressed size. */
export interface ChunkRef {
  readonly hash: Buffer;
  readonly size: number;
}

/** A chunk as it travels and as the server stores it. `data` is raw deflate exactly when it is shorter than `size`. */
export interface PackedChunk extends ChunkRef {
  readonly data: Buffer;
  /** It would probably shrink, but its sender had no time to deflate it. */
  readonly deferred?: boolean;
}

/** A hole in a file takes a chunk's place in a list, under a hash that no data has. It has no data, and is not stored. */
export const HOLE_HASH: Buffer = Buffer.alloc(HASH_BYTES);
export const MAX_HOLE_BYTES = 2 ** 30;

export function isHole({ hash }: Pick<ChunkRef, "hash">): boolean {
  return hash[0] === 0 && hash.equals(HOLE_HASH);
}

/** The span of a file that the chunks cover. */
export function totalSize(chunks: readonly { readonly size: number }[]): number {
  return chunks.reduce((sum, { size }) => sum + size, 0);
}

/** The length of the chunks' data as it is, packed or not. */
export function dataBytes(chunks: readonly { readonly data: Uint8Array }[]): number {
  return chunks.reduce((sum, { data }) => sum + data.length, 0);
}
