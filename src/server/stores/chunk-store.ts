import { type ChunkRef, HASH_BYTES, type PackedChunk } from "../../chunks/chunk.js";
import type { DiskSpace } from "../../platform/disk.js";

/** What a pack spends on each chunk beside its data. */
export const CHUNK_HEADER_BYTES = HASH_BYTES + 8;

/** Where a chunk's packed data lies. */
export interface ChunkLocation {
  readonly pack: number;
  readonly offset: number;
  readonly length: number;
}

export interface PackEntry extends ChunkRef {
  readonly location: ChunkLocation;
}

export interface PackInfo {
  readonly pack: number;
  /** The size of its entries, headers included. */
  readonly bytes: number;
}

/** Chunks in append-only packs. It knows nothing of which are in use, and checks no hashes. */
export interface ChunkStore {
  /** Resolves when the chunks are durable. Rejects with `ENOSPC`, and then may have left some as garbage. */
  append(chunks: readonly PackedChunk[]): Promise<ChunkLocation[]>;
  /** The bytes at each location, or undefined where they are missing. */
  read(locations: readonly ChunkLocation[]): Promise<(Buffer | undefined)[]>;
  list(): Promise<PackInfo[]>;
  /** Ends appends to a pack, and lists it from its own headers, up to any damage. */
  seal(pack: number): Promise<PackEntry[]>;
  /** A missing pack is no error. */
  remove(pack: number): Promise<void>;
  /** A whole pack as it is stored, or undefined if it is missing. */
  readPack(pack: number): Promise<Buffer | undefined>;
  /** Stores what `readPack` gave elsewhere, in place of any pack with that number. Atomic and durable. */
  writePack(pack: number, bytes: Buffer): Promise<void>;
  space(): Promise<DiskSpace>;
  close(): Promise<void>;
}

/** A separate set of packs for each volume. */
export interface ChunkStores {
  /** A new store each time, which the caller closes. It is cheap, and touches no storage until it is used. */
  of(volume: number): ChunkStore;
  /** Removes all its packs. */
  destroy(volume: number): Promise<void>;
  close(): Promise<void>;
}
