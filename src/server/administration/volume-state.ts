/** A volume's quota and snapshots, and the mark of a restore. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import { OPEN_ACCESS, Right } from "../../protocol/access.js";
import type { VolumeService } from "../../protocol/administration.js";
import type { Mount } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Caller } from "../calls/caller.js";
import { changeVolume } from "../calls/changes.js";
import { hasReached } from "../runs.js";
import { allSnapshots, dropSnapshot, namedSnapshot, takeSnapshot } from "../snapshots/snapshots.js";
import { changeSnapshots, keepSnapshots } from "../snapshots/upkeep.js";
import { SNAPSHOTS } from "../tables.js";
import { stateOf, usageOf } from "../updates/tree.js";
import { releaseOf } from "./office.js";

type Request<Name extends keyof VolumeService> = RequestOf<VolumeService[Name]>;

export async function setQuota(caller: Caller, { bytes }: Request<"setQuota">): Promise<void> {
  const usage = await changeVolume(caller, async (tree) => {
    tree.update({ quotaBytes: bytes ?? undefined });
    return usageOf(tree.state);
  });
  await caller.consistency.announce(usage);
}

export function beginRestore(
  caller: Caller,
  { dump }: Request<"beginRestore">,
): Promise<ReplyOf<VolumeService["beginRestore"]>> {
  return changeVolume(caller, async (tree) => {
    const { root, restore, quotaBytes } = tree.state;
    const before = restore ?? { access: (await tree.get(root)).attributes.access ?? OPEN_ACCESS, quotaBytes };
    tree.update({ restore: { ...before, dump } });
    return { root, access: before.access, quotaBytes: before.quotaBytes };
  });
}

export function endRestore(caller: Caller): Promise<void> {
  return changeVolume(caller, async (tree) => tree.update({ restore: undefined }));
}

export function snapshots(caller: Caller): Promise<ReplyOf<VolumeService["snapshots"]>> {
  return caller.ledger.read(async (view) => {
    const { root, keepDaily = 0 } = await stateOf(view, caller.volume);
    await caller.accessTo(view).demandIn(root, Right.list);
    const named = (await allSnapshots(view)).flatMap(({ name, timeMs, purpose, bytes }) =>
      name === undefined ? [] : [{ name, timeMs, bytes, isDaily: purpose === "daily" }],
    );
    return { snapshots: named, keepDaily };
  });
}

export async function keepDaily(caller: Caller, { count }: Request<"keepDaily">): Promise<void> {
  await changeSnapshots(caller, async (tree) => tree.update({ keepDaily: count }));
  await keepSnapshots(caller);
}

export function makeSnapshot(caller: Caller, { name, nonce }: Request<"makeSnapshot">): Promise<Mount> {
  return changeSnapshots(caller, (tree) => takeSnapshot(tree, caller.registry, { purpose: "manual", name, nonce }));
}

export function removeSnapshot(caller: Caller, { name }: Request<"removeSnapshot">): Promise<void> {
  return changeSnapshots(caller, async (tree) => dropSnapshot(tree, await namedSnapshot(tree.transaction, name)));
}

export function freeze(caller: Caller, { snapshot, nonce, since }: Request<"freeze">): Promise<Mount> {
  return changeSnapshots(caller, async (tree) => {
    if (since && !(await hasReached(tree.transaction, caller.volume, caller.run, since)))
      throw new FsError("EINVAL", "the server's data has been put back to before the earlier dump; make a full dump");
    const from = snapshot === undefined ? undefined : await namedSnapshot(tree.transaction, snapshot);
    return takeSnapshot(tree, caller.registry, { purpose: from ? "release" : "backup", nonce, from });
  });
}

export async function thaw(caller: Caller, { volume }: Request<"thaw">): Promise<void> {
  await caller.registry.refresh();
  await changeSnapshots(caller, async (tree) => {
    const snapshot = await tree.transaction.get(SNAPSHOTS, numberKey(volume));
    if (snapshot && snapshot.name === undefined && !releaseOf(caller.registry, volume))
      await dropSnapshot(tree, snapshot);
  });
}
