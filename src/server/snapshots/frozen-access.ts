import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import { ALL_RIGHTS, type Principal, READING_RIGHTS } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import { Access } from "../access.js";
import type { Caller } from "../calls/caller.js";
import type { View } from "../ledger/view.js";
import { SNAPSHOTS, type SnapshotRecord } from "../tables.js";
import { stateOf } from "../updates/tree.js";
import { FrozenView } from "./frozen-view.js";

export async function existingSnapshot(live: View, volume: number): Promise<SnapshotRecord> {
  const snapshot = await live.get(SNAPSHOTS, numberKey(volume));
  if (!snapshot) throw new FsError("ESTALE", "that snapshot has been removed");
  return snapshot;
}

export function frozenAccess(frozen: FrozenView, principal: Principal, device: number): Access {
  const { purpose } = frozen.snapshot;
  const present = new Access(frozen.live, principal, device);
  const adjust = async (directory: Id, rights: number): Promise<number> => {
    if (purpose === "backup") return ALL_RIGHTS;
    // A right that has been taken away since is not to be had from a snapshot.
    const ceiling = purpose === "release" ? ALL_RIGHTS : await present.inDirectory(frozen.ids.original(directory));
    return rights & ceiling & READING_RIGHTS;
  };
  return new Access(frozen, principal, device, adjust, purpose === "backup");
}

export function snapshotRights(
  { ledger, volume, people, session: { device } }: Caller,
  { snapshot, directory }: RequestOf<ServerService["snapshotRights"]>,
): Promise<ReplyOf<ServerService["snapshotRights"]>> {
  return ledger.read(async (view) => {
    const frozen = new FrozenView(view, await existingSnapshot(view, snapshot));
    if (!(await stateOf(view, volume)).isRestricted) return { rights: READING_RIGHTS, everywhere: true };
    return {
      rights: await frozenAccess(frozen, people.principalOf(device), device).inDirectory(directory),
      everywhere: false,
    };
  });
}
