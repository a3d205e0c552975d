/**
 * Attaching volumes, and releasing them. The registry is changed first and the mount point second, and only the mount point
 * decides what clients see, so each of these is atomic to them.
 */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import type { VolumeService } from "../../protocol/administration.js";
import { isSnapshotDirectory, type Mount } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE, ROOT_VOLUME } from "../../protocol/ids.js";
import { type Caller, existingNode } from "../calls/caller.js";
import { changeVolume } from "../calls/changes.js";
import { takeNumbers } from "../registry/counters.js";
import type { Edit } from "../registry/registry.js";
import { CATALOGUE, type Release } from "../registry/tables.js";
import { findSnapshot } from "../snapshots/frozen-session.js";
import type { NodeRecord, Place } from "../tables.js";
import { insertMountPoint } from "../updates/fixtures.js";
import type { Tree } from "../updates/tree.js";
import { checkFreeName, isAttached, type Listed, releaseOf, volumeNamed } from "./office.js";

/** The current one, and those that it can be rolled back to. */
export const KEPT_RELEASES = 10;

export async function attachVolume(
  caller: Caller,
  { directory, name, volume }: RequestOf<VolumeService["attachVolume"]>,
): Promise<void> {
  await caller.registry.refresh();
  const { number, record } = volumeNamed(caller.registry, volume);
  const isFree = number !== ROOT_VOLUME && number !== caller.volume && !(await isAttached(caller, record));
  const attached = new FsError("EBUSY", `${volume} is attached already; detach it first`);
  await changeVolume(caller, async (tree) => {
    const occupant = await occupantOf(tree, [directory, name]);
    if (occupant && occupant.attributes.id === record.point?.node) return;
    if (!isFree) throw attached;
    if (occupant) throw taken();
    await point(caller, tree, [directory, name], () => {
      const now = volumeNamed(caller.registry, volume);
      if (now.number !== number || now.record.point?.node !== record.point?.node) throw attached;
      return now;
    });
  });
}

export function detachVolume(
  caller: Caller,
  { directory, name }: RequestOf<VolumeService["detachVolume"]>,
): Promise<void> {
  return changeVolume(caller, async (tree) => {
    const occupant = await occupantOf(tree, [directory, name]);
    if (!occupant?.attributes.mount)
      throw new FsError("EINVAL", 'no volume is attached there; "mfs volume list" shows where they are');
    await tree.unlink(occupant.attributes.id, [directory, name]);
  });
}

export async function release(
  caller: Caller,
  { directory, name, volume, of, label }: RequestOf<VolumeService["release"]>,
): Promise<void> {
  const { registry } = caller;
  if ((await findSnapshot(caller, of.volume)).purpose !== "release")
    throw new FsError("EINVAL", "that was not frozen for a release");
  await changeVolume(caller, async (tree) => {
    const occupant = await occupantOf(tree, [directory, name]);
    const shown = occupant?.attributes.mount?.volume;
    if (shown === of.volume) return;
    await point(caller, tree, [directory, name], (edit) => {
      // An earlier try may have got as far as the registry.
      const old = releaseOf(registry, occupant ? shown : of.volume);
      if (occupant && !old) throw taken();
      if (!old) checkFreeName(registry, volume);
      const number = old?.number ?? takeNumbers(registry, edit, "volumes", 1);
      const releases = [...releasesUpTo(old, shown), { ...of, label }].slice(-KEPT_RELEASES);
      return { number, record: { name: old?.record.name ?? volume, root: NONE, releases } };
    });
  });
}

/** The registry lets go of a release only once no mount point shows it, or it would be reclaimed under its readers. */
export async function rollBack(
  caller: Caller,
  { directory, name, from }: RequestOf<VolumeService["rollBack"]>,
): Promise<ReplyOf<VolumeService["rollBack"]>> {
  const { registry } = caller;
  await registry.refresh();
  const { label, volume: now } = await changeVolume(caller, async (tree): Promise<Release> => {
    const shown = (await occupantOf(tree, [directory, name]))?.attributes.mount?.volume;
    const listed = (): Listed => releaseOf(registry, shown) ?? noRelease();
    const [current = noRelease(), ...earlier] = releasesUpTo(listed(), shown).reverse();
    if (earlier.some(({ volume }) => volume === from))
      throw new FsError("EAGAIN", `${current.label} has just been released there; roll back again if you mean to`);
    if (shown !== from) return current;
    const [previous] = earlier;
    if (!previous)
      throw new FsError("ENOENT", `${listed().record.name} has no earlier release; release another snapshot instead`);
    await point(caller, tree, [directory, name], listed, previous);
    return previous;
  });
  await registry.change((edit) => {
    const old = releaseOf(registry, now);
    const releases = old?.record.releases?.filter(({ volume }) => volume !== from);
    if (old) edit.put(CATALOGUE, old.key, { ...old.record, releases });
  });
  return { label };
}

/** Puts a new mount point at `place`, instead of any that is there, for the volume that `decide` gives. */
async function point(
  { registry, volume }: Caller,
  tree: Tree,
  place: Place,
  decide: (edit: Edit) => Omit<Listed, "key">,
  release?: Release,
): Promise<void> {
  const [node, mount] = await registry.change((edit): [Id, Mount] => {
    const { number, record } = decide(edit);
    const id = takeNumbers(registry, edit, "nodes", 1);
    edit.put(CATALOGUE, numberKey(number), { ...record, point: { volume, node: id } });
    return [id, release ?? record.releases?.at(-1) ?? { volume: number, root: record.root }];
  });
  const old = await tree.occupant(place);
  if (old) await tree.unlink(old.attributes.id, place);
  await insertMountPoint(tree, node, place, mount);
}

async function occupantOf(tree: Tree, place: Place): Promise<NodeRecord | undefined> {
  const { directory, attributes } = await existingNode(tree.transaction, place[0]);
  if (!directory) throw new FsError("ENOTDIR", "a volume is attached in a directory");
  if (attributes.mount || isSnapshotDirectory(attributes))
    throw new FsError("EROFS", 'only "mfs snapshot" changes that directory; give a path outside it');
  return tree.occupant(place);
}

/** Those after the one that is shown are left from a change that was cut short. */
function releasesUpTo(listed: Listed | undefined, shown: number | undefined): Release[] {
  const all = listed?.record.releases ?? [];
  return all.slice(0, all.findIndex(({ volume }) => volume === shown) + 1);
}

function noRelease(): never {
  throw new FsError("EINVAL", 'no read-only volume is attached there; "mfs volume list" shows where they are');
}

function taken(): FsError {
  return new FsError("EEXIST", "that path exists; give one that does not");
}
