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
}
