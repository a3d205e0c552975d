import type { ChunkRef } from "../../chunks/index.js";
import { numberKey } from "../../platform/database.js";
import type { Transaction } from "../ledger/transaction.js";
import { CHUNK_HEADER_BYTES, type ChunkLocation } from "../stores/chunk-store.js";
import { CHUNKS, type ChunkRecord, PACKS } from "../tables.js";

export function chunkKey({ hash }: ChunkRef): string {
  return hash.toString("base64url");
}

export function isSameLocation(a: ChunkLocation, b: ChunkLocation): boolean {
  return a.pack === b.pack && a.offset === b.offset;
}

export type ChunkChange = readonly [key: string, before: ChunkRecord | undefined, after: ChunkRecord | undefined];

/** Replaces or deletes chunks' records, and keeps the packs' counts of live bytes in step. */
export async function setChunks(transaction: Transaction, changes: readonly ChunkChange[]): Promise<void> {
  const growth = new Map<number, number>();
  const count = ({ pack, length }: ChunkRecord, sign: number): void =>
    void growth.set(pack, (growth.get(pack) ?? 0) + sign * (CHUNK_HEADER_BYTES + length));
  for (const [key, before, after] of changes) {
    if (after) transaction.put(CHUNKS, key, after);
    else transaction.delete(CHUNKS, key);
    if (before) count(before, -1);
    if (after) count(after, 1);
  }
  for (const [pack, bytes] of growth) if (bytes !== 0) await addLiveBytes(transaction, pack, bytes);
}

export async function releaseChunk(transaction: Transaction, chunk: ChunkRef): Promise<void> {
  const key = chunkKey(chunk);
  const record = await transaction.get(CHUNKS, key);
  if (!record) return;
  const references = record.references - 1;
  await setChunks(transaction, [[key, record, references > 0 ? { ...record, references } : undefined]]);
}

async function addLiveBytes(transaction: Transaction, pack: number, bytes: number): Promise<void> {
  const key = numberKey(pack);
  const live = ((await transaction.get(PACKS, key)) ?? 0) + bytes;
  if (live > 0) transaction.put(PACKS, key, live);
  else transaction.delete(PACKS, key);
}
