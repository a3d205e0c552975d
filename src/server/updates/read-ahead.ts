/** Updates are applied one by one, and each reads a dozen rows. From a distant store, those are fetched together first. */
import { numberKey } from "../../platform/database.js";
import { deviceOf, type Id } from "../../protocol/ids.js";
import type { Update } from "../../protocol/updates.js";
import type { Delivery } from "../contents/vault.js";
import type { Transaction, Wanted } from "../ledger/transaction.js";
import {
  ALIASES,
  CHUNKS,
  DEFERRED,
  ENTRIES,
  HIGHEST_IDS,
  heldVersions,
  LAST_LIST,
  NODES,
  ONLY,
  OUTCOMES,
  PACKS,
  STATE,
  VERSIONS,
} from "../tables.js";
import { placesOf } from "./batch.js";
import { entryKey, getNode } from "./tree.js";

/** What is left out, such as the rows of a conflict, is read when it is needed. */
export async function readAheadOfBatch(
  transaction: Transaction,
  volume: number,
  updates: readonly Update[],
  delivery: Delivery,
): Promise<void> {
  const wanted = rowsOfDelivery(volume, delivery);
  const nodes = new Set<Id>();
  for (const update of updates) {
    wanted.push([OUTCOMES, numberKey(update.id)], [HIGHEST_IDS, numberKey(deviceOf(update.id))]);
    if (update.kind === "store") wanted.push([VERSIONS, numberKey(update.id)]);
    nodes.add(update.kind === "create" ? update.id : update.node);
    if (update.kind === "rename" && update.replaces) nodes.add(update.replaces.node);
    for (const place of placesOf(update)) {
      wanted.push([ENTRIES, entryKey(place)]);
      nodes.add(place[0]);
    }
  }
  for (const id of nodes) wanted.push([NODES, numberKey(id)], [ALIASES, numberKey(id)]);
  await transaction.readAhead(wanted);
  const found = await Promise.all([...nodes].map((id) => getNode(transaction, id)));
  await transaction.readAhead(found.flatMap(heldVersions).map((version) => [VERSIONS, numberKey(version)]));
}

export function readAheadOfPart(
  transaction: Transaction,
  volume: number,
  version: Id,
  delivery: Delivery,
): Promise<void> {
  return transaction.readAhead([
    ...rowsOfDelivery(volume, delivery),
    [VERSIONS, numberKey(version)],
    [HIGHEST_IDS, numberKey(deviceOf(version))],
  ]);
}

function rowsOfDelivery(volume: number, { arrivals }: Delivery): Wanted[] {
  const wanted: Wanted[] = [
    [STATE, numberKey(volume)],
    [LAST_LIST, ONLY],
  ];
  for (const [key, { location, chunk }] of arrivals) {
    wanted.push([CHUNKS, key]);
    if (location) wanted.push([PACKS, numberKey(location.pack)]);
    if (location && chunk.deferred) wanted.push([DEFERRED, numberKey(location.pack)]);
  }
  return wanted;
}
