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

/** Replaces or deletes a chunk's record, and keeps the packs' counts of live bytes in step. */
export async function setChunk(
  transaction: Transaction,
  key: string,
  before: ChunkRecord | undefined,
  after: ChunkRecord | undefined,
): Promise<void> {
  if (after) transaction.put(CHUNKS, key, after);
  else transaction.delete(CHUNKS, key);
  if (before && after && isSameLocation(before, after)) return;
  if (before) await addLiveBytes(transaction, before.pack, -(CHUNK_HEADER_BYTES + before.length));
  if (after) await addLiveBytes(transaction, after.pack, CHUNK_HEADER_BYTES + after.length);
}

export async function releaseChunk(transaction: Transaction, chunk: ChunkRef): Promise<void> {
  const key = chunkKey(chunk);
  const record = await transaction.get(CHUNKS, key);
  if (!record) return;
  const references = record.references - 1;
  await setChunk(transaction, key, record, references > 0 ? { ...record, references } : undefined);
}

async function addLiveBytes(transaction: Transaction, pack: number, bytes: number): Promise<void> {
  const key = numberKey(pack);
  const live = ((await transaction.get(PACKS, key)) ?? 0) + bytes;
  if (live > 0) transaction.put(PACKS, key, live);
  else transaction.delete(PACKS, key);
}
