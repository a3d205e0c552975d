/** The directories that the server makes itself: a volume's root, its `.snapshots`, and mount points. */
import { numberKey } from "../../platform/database.js";
import { type AccessList, EVERYONE, Right } from "../../protocol/access.js";
import { type Attributes, isRegular, MOUNTING_USER, type Mount, S_IFDIR } from "../../protocol/attributes.js";
import { type Id, NONE, snapshotsOf } from "../../protocol/ids.js";
import { SNAPSHOTS_NAME } from "../../protocol/names.js";
import { createdNode } from "../../protocol/updates.js";
import { noteId } from "../devices.js";
import type { Transaction } from "../ledger/transaction.js";
import { EVERYTHING, scanAll } from "../ledger/view.js";
import type { VolumeRecord } from "../registry/tables.js";
import { NODES, type NodeRecord, type Place, STATE } from "../tables.js";
import { EMPTY_DIRECTORY, getNode, type Tree } from "./tree.js";

const LIST_ONLY: AccessList = [[EVERYONE, Right.list, 0]];

/** Gives a volume whatever it lacks of these, and of its totals. */
export async function furnish(
  transaction: Transaction,
  volume: number,
  { root, access }: VolumeRecord,
  timeNs: bigint,
): Promise<void> {
  const snapshots = snapshotsOf(root);
  if (await getNode(transaction, snapshots)) return;
  const change = ((await transaction.get(STATE, numberKey(volume)))?.change ?? 0) + 1;
  const totals = { usedBytes: 0, files: 0 };
  for await (const [, { attributes }] of scanAll(transaction, NODES, EVERYTHING)) {
    if (!isRegular(attributes.mode)) continue;
    totals.usedBytes += attributes.size;
    totals.files++;
  }
  if (!(await getNode(transaction, root)))
    transaction.put(
      NODES,
      numberKey(root),
      directory(root, [NONE, ""], volume, timeNs, { change, ...(access && { access }) }),
    );
  const hidden = directory(snapshots, [root, SNAPSHOTS_NAME], volume, timeNs, { change, access: LIST_ONLY });
  transaction.put(NODES, numberKey(snapshots), hidden);
  await noteId(transaction, snapshots);
  const none = { snapshots: 0, lastSnapshot: 0, frozenAt: 0 };
  transaction.put(STATE, numberKey(volume), { root, change, ...totals, ...none, isRestricted: access !== undefined });
}

/** `place` must be free. */
export async function insertMountPoint(tree: Tree, id: Id, place: Place, { volume, root }: Mount): Promise<void> {
  await tree.insert(
    directory(id, place, tree.volume, tree.cause.timeNs, { access: LIST_ONLY, mount: { volume, root } }),
  );
  await noteId(tree.transaction, id);
}

function directory(
  id: Id,
  [parent, name]: Place,
  volume: number,
  timeNs: bigint,
  more: Partial<Attributes>,
): NodeRecord {
  const owner = { mode: S_IFDIR | 0o755, uid: MOUNTING_USER, gid: MOUNTING_USER };
  const attributes = createdNode({ kind: "create", id, timeNs, directory: parent, name, ...owner }, volume);
  return { attributes: { ...attributes, mtimeBy: NONE, ...more }, directory: EMPTY_DIRECTORY };
}
