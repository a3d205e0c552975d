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
import { CATALOGUE, type VolumeRecord } from "../registry/tables.js";
import { findSnapshot } from "../snapshots/frozen-session.js";
import type { NodeRecord, Place } from "../tables.js";
import { insertMountPoint } from "../updates/fixtures.js";
import type { Tree } from "../updates/tree.js";
import { checkFreeName, isAttached, type Listed, listedVolumes, volumeNamed } from "./office.js";

/** The current one, and those that it can be rolled back to. */
export const KEPT_RELEASES = 10;

export async function attachVolume(
  caller: Caller,
  { directory, name, volume }: RequestOf<VolumeService["attachVolume"]>,
): Promise<void> {
  await caller.registry.refresh();
  const { number, record } = volumeNamed(caller.registry, volume);
  if (number === ROOT_VOLUME || number === caller.volume || (await isAttached(caller, record)))
    throw new FsError("EBUSY", `${volume} is attached already; detach it first`);
  await changeVolume(caller, async (tree) => {
    if (await occupantOf(tree, [directory, name])) throw taken();
    await point(caller, tree, [directory, name], () => volumeNamed(caller.registry, volume));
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
    await point(caller, tree, [directory, name], (edit) => {
      const old = occupant && releaseAt(caller, occupant);
      if (occupant && !old) throw taken();
      if (!old) checkFreeName(registry, volume);
      const number = old?.number ?? takeNumbers(registry, edit, "volumes", 1);
      const releases = [...(old?.record.releases ?? []), { ...of, label }].slice(-KEPT_RELEASES);
      return { number, record: { name: old?.record.name ?? volume, root: NONE, releases } };
    });
  });
}

export function rollBack(
  caller: Caller,
  { directory, name }: RequestOf<VolumeService["rollBack"]>,
): Promise<ReplyOf<VolumeService["rollBack"]>> {
  return changeVolume(caller, async (tree) => {
    const occupant = await occupantOf(tree, [directory, name]);
    const { releases } = await point(caller, tree, [directory, name], () => {
      const old = occupant && releaseAt(caller, occupant);
      if (!old)
        throw new FsError("EINVAL", 'no read-only volume is attached there; "mfs volume list" shows where they are');
      const all = old.record.releases ?? [];
      const earlier = all.slice(
        0,
        all.findIndex(({ volume }) => volume === occupant?.attributes.mount?.volume),
      );
      if (earlier.length === 0) throw new FsError("ENOENT", `${old.record.name} has no earlier release`);
      return { number: old.number, record: { ...old.record, releases: earlier } };
    });
    return { label: releases?.at(-1)?.label ?? "" };
  });
}

/** Puts a new mount point at `place`, instead of any that is there, for the volume that `decide` gives. */
async function point(
  { registry, volume }: Caller,
  tree: Tree,
  place: Place,
  decide: (edit: Edit) => Omit<Listed, "key">,
): Promise<VolumeRecord> {
  const [node, mount, record] = await registry.change((edit): [Id, Mount, VolumeRecord] => {
    const { number, record } = decide(edit);
    const id = takeNumbers(registry, edit, "nodes", 1);
    edit.put(CATALOGUE, numberKey(number), { ...record, point: { volume, node: id } });
    return [id, record.releases?.at(-1) ?? { volume: number, root: record.root }, record];
  });
  const old = await tree.occupant(place);
  if (old) await tree.unlink(old.attributes.id, place);
  await insertMountPoint(tree, node, place, mount);
  return record;
}

async function occupantOf(tree: Tree, place: Place): Promise<NodeRecord | undefined> {
  const { directory, attributes } = await existingNode(tree.transaction, place[0]);
  if (!directory) throw new FsError("ENOTDIR", "a volume is attached in a directory");
  if (attributes.mount || isSnapshotDirectory(attributes)) throw new FsError("EROFS", "that directory is read-only");
  return tree.occupant(place);
}

function releaseAt({ registry }: Caller, { attributes: { mount } }: NodeRecord): Listed | undefined {
  return listedVolumes(registry).find(({ record }) => record.releases?.some(({ volume }) => volume === mount?.volume));
}

function taken(): FsError {
  return new FsError("EEXIST", "that path exists; give one that does not");
}
