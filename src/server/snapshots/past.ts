/**
 * A snapshot is only a change number. What makes it readable is that a node or an entry which some snapshot shows is copied
 * aside when it first changes, with the span of change numbers for which it was true.
 */
import { holdVersion, releaseVersion } from "../contents/versions.js";
import type { Transaction } from "../ledger/transaction.js";
import { EVERYTHING, keyAfter, type Table } from "../ledger/view.js";
import { heldVersions, type NodeRecord, PAST_ENTRIES, PAST_NODES, type Past } from "../tables.js";

const STEP_ROWS = 300;

export function valueAt<Value>(past: Past<Value> | undefined, change: number): Value | undefined {
  return past?.find(([from, until]) => from <= change && change < until)?.[2];
}

export async function setAside<Value>(
  transaction: Transaction,
  table: Table<Past<Value>>,
  key: string,
  item: Past<Value>[number],
): Promise<void> {
  transaction.put(table, key, [...((await transaction.get(table, key)) ?? []), item]);
}

/** The copy holds the node's versions, so that reclamation leaves them. */
export async function setNodeAside(
  transaction: Transaction,
  key: string,
  node: NodeRecord,
  until: number,
): Promise<void> {
  await setAside(transaction, PAST_NODES, key, [node.attributes.change, until, node]);
  for (const version of heldVersions(node)) await holdVersion(transaction, version, node.attributes.id);
}

/** Drops the copies that no snapshot shows any longer, a step at a time. */
export class PastSweep {
  private table: Table<Past<unknown>> = PAST_NODES;
  private from = EVERYTHING.from;

  /** `shown` has the change number of every snapshot. Returns whether there is more to do. */
  async step(transaction: Transaction, shown: readonly number[], wallMs: number): Promise<boolean> {
    const rows = await transaction.scan(this.table, { ...EVERYTHING, from: this.from }, STEP_ROWS);
    for (const [key, past] of rows) {
      this.from = keyAfter(key);
      const kept = past.filter(([from, until]) => shown.some((change) => from <= change && change < until));
      if (kept.length === past.length) continue;
      if (kept.length > 0) transaction.put(this.table, key, kept);
      else transaction.delete(this.table, key);
      if (this.table !== PAST_NODES) continue;
      for (const [, , node] of past.filter((item) => !kept.includes(item)) as Past<NodeRecord>)
        for (const version of heldVersions(node)) await releaseVersion(transaction, version, wallMs);
    }
    if (rows.length === STEP_ROWS) return true;
    if (this.table === PAST_ENTRIES) return false;
    [this.table, this.from] = [PAST_ENTRIES, EVERYTHING.from];
    return true;
  }
}
