/**
 * A small change to a large file repeats nearly all rows of its list. A row that is copied whole is a *twin*: it is counted once
 * under its own hash, where an ordinary row is counted in each of its chunks. Equal rows are interchangeable, so whichever is
 * freed first takes a twin's count, and the last one releases the chunks.
 */
import { countChunks, decodeChunkList, hashChunk } from "../../chunks/index.js";
import type { Transaction } from "../ledger/transaction.js";
import { EVERYTHING, type View } from "../ledger/view.js";
import { DAMAGED, TWINS } from "../tables.js";
import { releaseChunk } from "./chunk-index.js";

/** Shorter rows are joined with their neighbours instead, so that lists do not fall into ever more pieces. */
const MIN_TWIN_CHUNKS = 32;
/** Freeing a twin takes as long as releasing this many chunks. */
const TWIN_COST = 4;

/** Undefined if the row is too short to have twins. */
export function twinKey(row: Buffer): string | undefined {
  return countChunks(row) >= MIN_TWIN_CHUNKS ? hashChunk(row).toString("base64url") : undefined;
}

/** A twin's chunks are not looked at, and a writer must be asked for its good copy of a damaged one. */
export async function mayAddTwins(view: View): Promise<boolean> {
  return (await view.scan(DAMAGED, EVERYTHING, 1)).length === 0;
}

/** Counts one more copy of a row that some list has. */
export async function addTwin(transaction: Transaction, key: string): Promise<void> {
  transaction.put(TWINS, key, ((await transaction.get(TWINS, key)) ?? 0) + 1);
}

/** Takes back what a row that is being deleted has counted. Returns the work that it took, in chunks. */
export async function releaseRow(transaction: Transaction, row: Buffer): Promise<number> {
  const key = twinKey(row);
  const twins = key ? await transaction.get(TWINS, key) : undefined;
  if (key && twins) {
    if (twins > 1) transaction.put(TWINS, key, twins - 1);
    else transaction.delete(TWINS, key);
    return TWIN_COST;
  }
  const chunks = decodeChunkList(row);
  for (const chunk of chunks) await releaseChunk(transaction, chunk);
  return chunks.length;
}
