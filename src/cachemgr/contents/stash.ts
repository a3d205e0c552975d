import { type ChunkRef, hashChunk } from "../../chunks/index.js";
import type { Blob } from "./blob.js";
import { DamagedBlobError } from "./blob-files.js";
import { keyOf } from "./chunk-index.js";
import type { ContentCache } from "./content-cache.js";

/** Chunks that belong to no cached version yet, in a blob that no record names. Only their hashes lead to them. */
export class Stash {
  readonly #blob: Blob;
  readonly #places = new Map<string, number>();

  constructor(private readonly cache: ContentCache) {
    this.#blob = cache.newBlob();
  }

  get bytes(): number {
    return this.#blob.end;
  }

  /** `data` is their contents, end to end. */
  add(chunks: readonly ChunkRef[], data: Buffer): void {
    let at = this.#blob.end;
    this.cache.write(this.#blob, data, at, true);
    for (const { hash, size } of chunks) {
      this.#places.set(keyOf(hash), at);
      at += size;
    }
  }

  has({ hash }: ChunkRef): boolean {
    return this.#places.has(keyOf(hash));
  }

  /** Its verified contents. */
  read({ hash, size }: ChunkRef): Buffer | undefined {
    const at = this.#places.get(keyOf(hash));
    if (at === undefined) return undefined;
    const data = Buffer.allocUnsafe(size);
    try {
      this.cache.files.read(this.#blob.id, data, at);
    } catch (error) {
      if (error instanceof DamagedBlobError) return undefined;
      throw error;
    }
    return hashChunk(data).equals(hash) ? data : undefined;
  }

  release(): void {
    this.cache.unpin(this.#blob);
  }
}
