/**
 * A small change to a large file repeats nearly all rows of its list. A row that is copied whole becomes *common*: its chunks
 * are stored and counted once, under its hash, and each list that has it holds only that.
 */
import { countChunks, decodeChunkList, hashChunk } from "../../chunks/index.js";
import type { Transaction } from "../ledger/transaction.js";
import { EVERYTHING, type View } from "../ledger/view.js";
import { COMMON_ROWS, DAMAGED, LISTS, ROW_USES } from "../tables.js";
import { releaseChunk } from "./chunk-index.js";
import { type ListRow, rowKey } from "./lists.js";

/** Letting go of a common row takes as long as releasing this many chunks. */
const USE_COST = 4;

/** A common row's chunks are not looked at, and a writer must be asked for its good copy of a damaged one. */
export async function mayCopyRows(view: View): Promise<boolean> {
  return (await view.scan(DAMAGED, EVERYTHING, 1)).length === 0;
}

/** Counts one more use of a row that some list has, and returns the hash under which it is common. */
export async function useRow(transaction: Transaction, { list, start, end, chunks, common }: ListRow): Promise<string> {
  const key = common ?? hashChunk(chunks).toString("base64url");
  let uses = await transaction.get(ROW_USES, key);
  if (uses === undefined) {
    // It takes over the references that its first list has counted.
    transaction.put(COMMON_ROWS, key, chunks);
    transaction.put(LISTS, rowKey(list, end), [start, key]);
    uses = 1;
  }
  transaction.put(ROW_USES, key, uses + 1);
  return key;
}

/** Deletes a row of a list, and releases what no other has. Returns the work that it took, in chunks. */
export async function releaseRow(transaction: Transaction, { list, end, chunks, common }: ListRow): Promise<number> {
  transaction.delete(LISTS, rowKey(list, end));
  if (common !== undefined) {
    const uses = (await transaction.get(ROW_USES, common)) ?? 0;
    if (uses > 1) {
      transaction.put(ROW_USES, common, uses - 1);
      return USE_COST;
    }
    transaction.delete(ROW_USES, common);
    transaction.delete(COMMON_ROWS, common);
  }
  for (const chunk of decodeChunkList(chunks)) await releaseChunk(transaction, chunk);
  return countChunks(chunks);
}
