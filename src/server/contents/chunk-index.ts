import type { ChunkRef } from "../../chunks/index.js";
import { numberKey } from "../../platform/database.js";
import type { Transaction } from "../ledger/transaction.js";
import type { Table } from "../ledger/view.js";
import { CHUNK_HEADER_BYTES, type ChunkLocation } from "../stores/chunk-store.js";
import { CHUNKS, type ChunkRecord, DAMAGED, DEFERRED, PACKS } from "../tables.js";

export function chunkKey({ hash }: ChunkRef): string {
  return hash.toString("base64url");
}

export function isSameLocation(a: ChunkLocation, b: ChunkLocation): boolean {
  return a.pack === b.pack && a.offset === b.offset;
}

export type ChunkChange = readonly [key: string, before: ChunkRecord | undefined, after: ChunkRecord | undefined];

/** The bytes that some chunks take in each pack. */
export class PackTally {
  readonly live = new Map<number, number>();
  readonly deferred = new Map<number, number>();

  add({ pack, length, deferred }: ChunkRecord, times: number): void {
    const bytes = times * (CHUNK_HEADER_BYTES + length);
    this.live.set(pack, (this.live.get(pack) ?? 0) + bytes);
    if (deferred) this.deferred.set(pack, (this.deferred.get(pack) ?? 0) + bytes);
  }
}

/** Replaces or deletes chunks' records, and keeps the packs' counts and the list of the damaged in step. */
export async function setChunks(transaction: Transaction, changes: readonly ChunkChange[]): Promise<void> {
  const growth = new PackTally();
  for (const [key, before, after] of changes) {
    if (after) transaction.put(CHUNKS, key, after);
    else transaction.delete(CHUNKS, key);
    if (after?.damaged) transaction.put(DAMAGED, key, true);
    else if (before?.damaged) transaction.delete(DAMAGED, key);
    if (before) growth.add(before, -1);
    if (after) growth.add(after, 1);
  }
  for (const [pack, bytes] of growth.live) if (bytes !== 0) await addBytes(transaction, PACKS, pack, bytes);
  for (const [pack, bytes] of growth.deferred) if (bytes !== 0) await addBytes(transaction, DEFERRED, pack, bytes);
}

export async function releaseChunk(transaction: Transaction, chunk: ChunkRef): Promise<void> {
  const key = chunkKey(chunk);
  const record = await transaction.get(CHUNKS, key);
  if (!record) return;
  const references = record.references - 1;
  await setChunks(transaction, [[key, record, references > 0 ? { ...record, references } : undefined]]);
}

async function addBytes(transaction: Transaction, table: Table<number>, pack: number, bytes: number): Promise<void> {
  const key = numberKey(pack);
  const sum = ((await transaction.get(table, key)) ?? 0) + bytes;
  if (sum > 0) transaction.put(table, key, sum);
  else transaction.delete(table, key);
}
