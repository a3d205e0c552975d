import {
  type ChunkRef,
  decodeChunkList,
  encodeChunkList,
  isHole,
  MAX_CHUNK_BYTES,
  MIN_CHUNK_BYTES,
} from "../../chunks/index.js";
import { type Clock, sleep, type Timer } from "../../platform/clock.js";
import { numberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

const KEY_BYTES = 12;
/** Every chunk that begins this near to either end of a file is a landmark, and of the rest one in `LANDMARK_SPACING`. */
const DENSE_BYTES = 1024 * 1024;
const LANDMARK_SPACING = 8;
const CHUNKS_PER_TURN = 2000;
/** What replaces an upload that was given up may wait long for its turn. */
const LINGER_MS = 10 * 60_000;

/** A place on the server, and perhaps in the cache, that holds a chunk. */
export type ChunkPlace = readonly [node: Id, version: Id, offset: number];

export interface Indexed {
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
 * Each version's chunks, and from a chunk's hash to where it was last seen. A list may have gaps, but what it says is true. A
 * place is only a hint: whoever uses one checks the hash.
 */
export class ChunkIndex {
  readonly #places: Table<ChunkPlace>;
  /** The versions that have lists. False while one is being forgotten. */
  readonly #indexed: Table<boolean>;
  /** By version and offset, for each run of which only landmarks have places: the version's size. */
  readonly #sparse: Table<number>;
  readonly #lingering = new Map<Id, Timer>();
  #closed = false;

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
  ) {
    this.#places = new Table(store, "chunks");
    this.#indexed = new Table(store, "indexed");
    this.#sparse = new Table(store, "sparse");
  }

  /** Contents of one or two chunks cost less to send than to look up. */
  isWorthIndexing(size: number): boolean {
    return size > 4 * MIN_CHUNK_BYTES;
  }

  find(hash: Buffer): ChunkPlace | undefined {
    return this.#places.get(keyOf(hash));
  }

  /**
   * Consecutive chunks of a version, from `offset`. With `isSparse`, only landmarks can be found by their hash. A version whose bytes
   * are not here takes no places from others.
   */
  add(
    { node, version, size }: Indexed,
    offset: number,
    chunks: readonly ChunkRef[],
    isSparse: boolean,
    places: "all" | "vacant" | "none" = "all",
  ): void {
    if (this.#indexed.get(version) !== true) this.#indexed.set(version, true);
    this.#listsOf(version).set(offset, encodeChunkList(chunks));
    const key = runKey(version, offset);
    // All of a small file's chunks are landmarks.
    const sparseSize = isSparse && size > 2 * DENSE_BYTES ? size : undefined;
    if (sparseSize) this.#sparse.set(key, sparseSize);
    else if (size > 2 * DENSE_BYTES && this.#sparse.get(key)) this.#sparse.delete(key);
    for (const [hash, position] of places === "none" ? [] : placed(offset, chunks, sparseSize))
      if (places === "all" || !this.find(hash)) this.#places.set(keyOf(hash), [node, version, position]);
  }

  /** Indexes all of a version anew and sparsely, a part at a time. It stops if the version is forgotten meanwhile. */
  async replace(indexed: Indexed, runs: Iterable<readonly [number, readonly ChunkRef[]]>): Promise<void> {
    this.forget(indexed.version);
    let count = 0;
    for (const [offset, chunks] of runs) {
      if (count >= CHUNKS_PER_TURN) {
        count = 0;
        await sleep(this.clock, 0);
        if (this.#closed || this.#indexed.get(indexed.version) !== true) return;
      }
      this.add(indexed, offset, chunks, true);
      count += chunks.length;
    }
  }

  /** What is known of a version's chunks, as the runs that begin at `from` or later, and their offsets. */
  *runs(version: Id, from = 0): Generator<[number, ChunkRef[]]> {
    for (const [offset, list] of this.#listsOf(version).numberedRows(from)) yield [offset, decodeChunkList(list)];
  }

  /** The known, consecutive chunks of a version that begin exactly at `start`, and end by `end`. */
  between(version: Id, start: number, end: number): ChunkRef[] {
    const found: ChunkRef[] = [];
    let next = start;
    for (const [offset, chunks] of this.runs(version, Math.max(0, start - MAX_TRANSFER_BYTES))) {
      if (offset > next) break;
      let position = offset;
      for (const chunk of chunks) {
        if (position === next) {
          if (next + chunk.size > end) return found;
          found.push(chunk);
          next += chunk.size;
        }
        position += chunk.size;
      }
    }
    return found;
  }

  /** A large version is forgotten a part at a time. */
  forget(version: Id): void {
    if (this.#indexed.get(version) === undefined) return;
    this.#indexed.set(version, false);
    this.#forgetSome(version);
  }

  forgetLater(version: Id): void {
    const timer = this.clock.after(LINGER_MS, () => {
      this.#lingering.delete(version);
      this.forget(version);
    });
    this.#lingering.set(version, timer);
  }

  /** It is to be forgotten later, and the server may have dropped it already. */
  isLingering(version: Id): boolean {
    return this.#lingering.has(version);
  }

  /** Forgets, at the start, the versions whose contents went while the index was not watching. */
  sweep(isLive: (version: Id) => boolean): void {
    for (const [version] of [...this.#indexed.numberedRows()]) if (!isLive(version)) this.forget(version);
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#lingering.values()) timer.cancel();
  }

  #forgetSome(version: Id): void {
    if (this.#closed || this.#indexed.get(version) !== false) return;
    let count = 0;
    for (const [offset, chunks] of this.runs(version)) {
      if (count >= CHUNKS_PER_TURN) {
        this.clock.after(0, () => this.#forgetSome(version));
        return;
      }
      const sparseSize = this.#sparse.get(runKey(version, offset));
      for (const [hash] of placed(offset, chunks, sparseSize))
        if (this.find(hash)?.[1] === version) this.#places.delete(keyOf(hash));
      if (sparseSize) this.#sparse.delete(runKey(version, offset));
      this.#listsOf(version).delete(offset);
      count += chunks.length;
    }
    this.#indexed.delete(version);
  }

  #listsOf(version: Id): Table<Buffer> {
    return new Table(this.store, `list.${numberKey(version)}`);
  }
}

/** The hashes and offsets of a run's chunks that have places: all, or with the size of a sparsely indexed file its landmarks. */
function* placed(offset: number, chunks: readonly ChunkRef[], sparseSize?: number): Generator<[Buffer, number]> {
  let position = offset;
  for (const chunk of chunks) {
    if (sparseSize ? isLandmark(chunk, position, sparseSize) : !isHole(chunk)) yield [chunk.hash, position];
    position += chunk.size;
  }
}

function runKey(version: Id, offset: number): string {
  return numberKey(version) + numberKey(offset);
}

export function keyOf(hash: Buffer): string {
  return hash.toString("base64url", 0, KEY_BYTES);
}
