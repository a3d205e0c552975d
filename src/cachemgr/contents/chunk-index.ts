import {
  type ChunkRef,
  decodeChunkList,
  encodeChunkList,
  isHole,
  MAX_CHUNK_BYTES,
  MIN_CHUNK_BYTES,
} from "../../chunks/index.js";
import type { Clock } from "../../platform/clock.js";
import { numberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

const KEY_BYTES = 12;
/** Every chunk that begins this near to either end of a file is a landmark, and of the rest one in `LANDMARK_SPACING`. */
const DENSE_BYTES = 1024 * 1024;
const LANDMARK_SPACING = 8;
const FORGET_CHUNKS_PER_TURN = 2000;

/** A place on the server, and perhaps in the cache, that holds a chunk. */
export type ChunkPlace = readonly [node: Id, version: Id, offset: number];

interface Indexed {
  readonly node: Id;
  readonly version: Id;
  readonly size: number;
}

/** Whether a chunk has a row even in a sparse index. The longest do, since a stretch of one byte is cut into those. */
export function isLandmark(chunk: ChunkRef, offset: number, fileBytes: number): boolean {
  const isChosen = (chunk.hash[0] as number) % LANDMARK_SPACING === 0;
  const isNearEnd = Math.min(offset, fileBytes - offset) < DENSE_BYTES;
  return (isChosen || isNearEnd || chunk.size === MAX_CHUNK_BYTES) && !isHole(chunk);
}

/**
 * Each version's chunks, and from a chunk's hash to where it was last seen. Only a hint: whoever uses a place checks the
 * hash.
 */
export class ChunkIndex {
  readonly #places: Table<ChunkPlace>;
  /** The versions that have lists. False while one is being forgotten. */
  readonly #indexed: Table<boolean>;
  #closed = false;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {
    this.#places = new Table(store, "chunks");
    this.#indexed = new Table(store, "indexed");
  }

  /** Contents of one or two chunks cost less to send than to look up. */
  isWorthIndexing(size: number): boolean {
    return size > 4 * MIN_CHUNK_BYTES;
  }

  find(hash: Buffer): ChunkPlace | undefined {
    return this.#places.get(keyOf(hash));
  }

  /** Consecutive chunks of a version, from `offset`. With `isSparse`, only landmarks can be found by their hash. */
  add({ node, version, size }: Indexed, offset: number, chunks: readonly ChunkRef[], isSparse: boolean): void {
    if (this.#indexed.get(version) !== true) this.#indexed.set(version, true);
    this.#listsOf(version).set(offset, encodeChunkList(chunks));
    let position = offset;
    for (const chunk of chunks) {
      if (isSparse ? isLandmark(chunk, position, size) : !isHole(chunk))
        this.#places.set(keyOf(chunk.hash), [node, version, position]);
      position += chunk.size;
    }
  }

  /** What is known of a version's chunks, as the runs that begin at `from` or later, and their offsets. */
  *runs(version: Id, from = 0): Generator<[number, ChunkRef[]]> {
    for (const [offset, list] of this.#listsOf(version).numberedRows(from)) yield [offset, decodeChunkList(list)];
  }

  /** A large version is forgotten a part at a time. */
  forget(version: Id): void {
    if (this.#indexed.get(version) === undefined) return;
    this.#indexed.set(version, false);
    this.#forgetSome(version);
  }

  /** Forgets, at the start, the versions whose contents went while the index was not watching. */
  sweep(isLive: (version: Id) => boolean): void {
    for (const [version] of [...this.#indexed.numberedRows()]) if (!isLive(version)) this.forget(version);
  }

  close(): void {
    this.#closed = true;
  }

  #forgetSome(version: Id): void {
    if (this.#closed || this.#indexed.get(version) !== false) return;
    let count = 0;
    for (const [offset, chunks] of this.runs(version)) {
      if (count >= FORGET_CHUNKS_PER_TURN) {
        this.clock.after(0, () => this.#forgetSome(version));
        return;
      }
      for (const { hash } of chunks) if (this.find(hash)?.[1] === version) this.#places.delete(keyOf(hash));
      this.#listsOf(version).delete(offset);
      count += chunks.length;
    }
    this.#indexed.delete(version);
  }

  #listsOf(version: Id): Table<Buffer> {
    return new Table(this.store, `list.${numberKey(version)}`);
  }
}

export function keyOf(hash: Buffer): string {
  return hash.toString("base64url", 0, KEY_BYTES);
}
