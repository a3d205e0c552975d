/** What becomes of a volume that has been marked as removed, once its server has closed it. */
import { numberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import { isNameTaken } from "../administration/office.js";
import type { View } from "../ledger/view.js";
import { CATALOGUE, LEASES } from "../registry/tables.js";
import { allSnapshots } from "../snapshots/snapshots.js";
import { STATE } from "../tables.js";
import { getNode } from "../updates/tree.js";
import { glimpse, keyspace } from "./keyspace.js";
import type { Site } from "./site.js";
import type { Claim } from "./tenure.js";

const PURGE_ROWS = 2000;

export async function countNamed(view: View): Promise<number> {
  return (await allSnapshots(view)).filter(({ name }) => name !== undefined).length;
}

export async function holdsAnything(view: View, root: Id): Promise<boolean> {
  return Boolean((await getNode(view, root))?.directory?.entries) || (await countNamed(view)) > 0;
}

/** Whether it keeps deleted files whose successors have yet to come from some client. */
export async function keepsDeleted(view: View, volume: number): Promise<boolean> {
  return (await view.get(STATE, numberKey(volume)))?.reprieved !== undefined;
}

export async function purge(site: Site, number: number, claim: Claim, isStopped: () => boolean): Promise<void> {
  const { meta, packs, registry } = site;
  const record = registry.get(CATALOGUE, numberKey(number));
  if (record?.unlessFilled && (await holdsAnything(glimpse(meta, number), record.root))) return reinstate(site, number);
  const rows = keyspace(meta, number, claim.fence);
  for (
    let page = await rows.scan("", "\xff", PURGE_ROWS);
    page.length > 0;
    page = await rows.scan("", "\xff", PURGE_ROWS)
  ) {
    if (isStopped()) return;
    await rows.commit(page.map(([key]) => [key, undefined]));
  }
  await packs.destroy(number);
  await registry.change((edit) => {
    edit.delete(CATALOGUE, numberKey(number));
    edit.delete(LEASES, numberKey(number));
  });
}

async function reinstate({ registry, platform }: Site, number: number): Promise<void> {
  await registry.change((edit) => {
    const record = registry.get(CATALOGUE, numberKey(number));
    if (!record) return;
    const { removed, unlessFilled, ...kept } = record;
    edit.put(
      CATALOGUE,
      numberKey(number),
      isNameTaken(registry, kept.name) ? { ...kept, name: `volume-${number}` } : kept,
    );
  });
  platform.logger.warn({ volume: number }, "a volume was written to as it was being removed, and is kept unattached");
}
