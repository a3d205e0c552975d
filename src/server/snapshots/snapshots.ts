/** Making and dropping a volume's snapshots, each within a change of the volume. */
import { numberKey } from "../../platform/database.js";
import type { Mount } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, IDS_PER_DEVICE, snapshotsOf, VOLUME_NUMBERS } from "../../protocol/ids.js";
import { nameFromText } from "../../protocol/names.js";
import { EVERYTHING, scanAll, type View } from "../ledger/view.js";
import { takeNumbers } from "../registry/counters.js";
import type { Registry } from "../registry/registry.js";
import { HIGHEST_IDS, type Place, SNAPSHOTS, type SnapshotRecord } from "../tables.js";
import { insertMountPoint } from "../updates/fixtures.js";
import { nodeAt, type Tree } from "../updates/tree.js";
import { Renumbering } from "./renumbering.js";

/** Of all purposes together, in one volume. */
export const MAX_SNAPSHOTS = 500;

export async function allSnapshots(view: View): Promise<SnapshotRecord[]> {
  return (await view.scan(SNAPSHOTS, EVERYTHING, MAX_SNAPSHOTS)).map(([, snapshot]) => snapshot);
}

export async function namedSnapshot(view: View, name: string): Promise<SnapshotRecord> {
  const found = (await allSnapshots(view)).find((snapshot) => snapshot.name === name);
  if (!found) throw new FsError("ENOENT", `that volume has no snapshot "${name}"; "mfs snapshot list" shows them`);
  return found;
}

/** Freezes the volume as it was before this change, or as `from` shows it. One with a name appears in `.snapshots`. */
export async function takeSnapshot(
  tree: Tree,
  registry: Registry,
  {
    purpose,
    name,
    nonce,
    from,
  }: Pick<SnapshotRecord, "purpose" | "name" | "nonce"> & { readonly from?: SnapshotRecord },
): Promise<Mount> {
  const { transaction, state } = tree;
  const made = nonce !== undefined && (await allSnapshots(transaction)).find((snapshot) => snapshot.nonce === nonce);
  if (made) return mountOf(tree, made);
  if (state.snapshots >= MAX_SNAPSHOTS)
    throw new FsError("ENOSPC", `a volume has at most ${MAX_SNAPSHOTS} snapshots; remove some`);
  if (name !== undefined && (await tree.occupant(placeFor(tree, name))))
    throw new FsError("EEXIST", `that volume has a snapshot "${name}" already; remove it, or choose another name`);
  const { change, counts, bytes } = from ?? {
    change: tree.cause.change - 1,
    counts: await countIds(transaction),
    bytes: state.usedBytes,
  };
  const total = counts.reduce((sum, [, count]) => sum + count, 0);
  const [firstId, point] = await registry.change((edit): [number, number] => [
    takeNumbers(registry, edit, "snapshots", total),
    takeNumbers(registry, edit, "nodes", 1),
  ]);
  const volume = tree.volume + (state.lastSnapshot + 1) * VOLUME_NUMBERS;
  const snapshot = { volume, purpose, name, nonce, timeMs: tree.wallMs, change, bytes, firstId, counts };
  transaction.put(SNAPSHOTS, numberKey(volume), snapshot);
  tree.update({
    lastSnapshot: state.lastSnapshot + 1,
    snapshots: state.snapshots + 1,
    frozenAt: Math.max(state.frozenAt, change),
  });
  const mount = mountOf(tree, snapshot);
  if (name !== undefined) await insertMountPoint(tree, point, placeFor(tree, name), mount);
  return mount;
}

/** What only it showed is left for the reclaimer. */
export async function dropSnapshot(tree: Tree, { volume, name }: SnapshotRecord): Promise<void> {
  const { transaction } = tree;
  transaction.delete(SNAPSHOTS, numberKey(volume));
  const left = await allSnapshots(transaction);
  const frozenAt = Math.max(0, ...left.map(({ change }) => change));
  tree.update({ snapshots: left.length, frozenAt, sweepDueFrom: tree.cause.change });
  if (name === undefined) return;
  const place = placeFor(tree, name);
  await tree.unlink(await nodeAt(transaction, place), place);
}

function mountOf({ state }: Tree, snapshot: SnapshotRecord): Mount {
  return { volume: snapshot.volume, root: new Renumbering(snapshot).frozen(state.root) };
}

function placeFor({ state }: Tree, name: string): Place {
  return [snapshotsOf(state.root), nameFromText(name)];
}

async function countIds(view: View): Promise<[device: number, count: number][]> {
  const counts: [number, number][] = [];
  for await (const [, highest] of scanAll(view, HIGHEST_IDS, EVERYTHING))
    counts.push([deviceOf(highest), (highest % IDS_PER_DEVICE) + 1]);
  return counts;
}
