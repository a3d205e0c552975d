/** The life of a version: uploaded, committed, held by files, retired, dropped. */
import { numberKey } from "../../platform/database.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Transaction } from "../ledger/transaction.js";
import type { View } from "../ledger/view.js";
import { DROPPED_LISTS, RETIRED, UPLOADS, VERSIONS, type VersionRecord } from "../tables.js";

/** A version that stands in for one file after another remembers this many. */
const MAX_FILES = 64;

export function getVersion(view: View, version: Id): Promise<VersionRecord | undefined> {
  return view.get(VERSIONS, numberKey(version));
}

export function isCommitted(record: VersionRecord): boolean {
  return record.change > 0;
}

export async function holdVersion(transaction: Transaction, version: Id, file: Id): Promise<void> {
  const record = await existingVersion(transaction, version);
  const files = record.files.includes(file) ? record.files : [...record.files, file].slice(-MAX_FILES);
  transaction.put(VERSIONS, numberKey(version), { ...record, files, holders: record.holders + 1 });
}

/** When the last file lets go, the version's grace period starts. */
export async function releaseVersion(
  transaction: Transaction,
  version: Id,
  wallMs: number,
  governor?: Id,
): Promise<void> {
  const record = await existingVersion(transaction, version);
  const released = { ...record, governor: governor ?? record.governor, holders: record.holders - 1 };
  transaction.put(VERSIONS, numberKey(version), released);
  if (record.holders === 1) transaction.put(RETIRED, numberKey(wallMs) + numberKey(version), true);
}

/** Forgets a version at once. Its list may be long, and is left for the reclaimer. */
export async function dropVersion(transaction: Transaction, version: Id): Promise<void> {
  const record = await getVersion(transaction, version);
  if (!record) return;
  transaction.delete(VERSIONS, numberKey(version));
  if (!isCommitted(record)) transaction.delete(UPLOADS, numberKey(version));
  if (record.size > 0) transaction.put(DROPPED_LISTS, numberKey(record.list), true);
}

export async function dropUpload(transaction: Transaction, version: Id): Promise<void> {
  const record = await getVersion(transaction, version);
  if (record && !isCommitted(record)) await dropVersion(transaction, version);
}

async function existingVersion(view: View, version: Id): Promise<VersionRecord> {
  const record = await getVersion(view, version);
  if (!record) throw new FsError("EIO", `version ${version} is missing from the server's data; run "mfs fsck" on it`);
  return record;
}
