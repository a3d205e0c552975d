/** What happens to a volume's snapshots unasked. */

import { releaseOf } from "../administration/office.js";
import type { Services } from "../calls/caller.js";
import { changeVolume } from "../calls/changes.js";
import type { SnapshotRecord } from "../tables.js";
import { stateOf, Tree } from "../updates/tree.js";
import { wallMs } from "../wall-time.js";
import { PastSweep } from "./past.js";
import { allSnapshots, dropSnapshot, takeSnapshot } from "./snapshots.js";

const HOUR_MS = 3600_000;
/** How long one that no path leads to is kept: a backup that never ended, or a release that no volume shows any more. */
const UNCLAIMED_MS = { backup: 7 * 24 * HOUR_MS, release: HOUR_MS };

/** A change that leaves the volume's files as they are, and so makes no daily snapshot due. */
export function changeSnapshots<Result>(services: Services, work: (tree: Tree) => Promise<Result>): Promise<Result> {
  return changeVolume(services, (tree) => {
    if (tree.state.dailyAt === tree.cause.change - 1) tree.update({ dailyAt: tree.cause.change });
    return work(tree);
  });
}

/** Takes the day's snapshot, unless the volume has not changed since the last, and drops those that are not wanted. */
export async function keepSnapshots(services: Services): Promise<void> {
  const { ledger, registry, volume, platform } = services;
  const state = await ledger.read((view) => stateOf(view, volume));
  if (state.snapshots === 0 && !state.keepDaily) return;
  const nowMs = wallMs(platform.clock);
  const name = `daily-${new Date(nowMs).toISOString().slice(0, 10)}`;
  const known = await ledger.read(allSnapshots);
  const isDue = Boolean(state.keepDaily) && state.dailyAt !== state.change && !known.some((old) => old.name === name);
  const unwanted = (all: readonly SnapshotRecord[]): SnapshotRecord[] => {
    const daily = all.filter(({ purpose }) => purpose === "daily").reverse();
    const expired = state.keepDaily ? daily.slice(state.keepDaily - Number(isDue)) : [];
    return [...expired, ...all.filter((snapshot) => isUnclaimed(services, snapshot, nowMs))];
  };
  if (!isDue && unwanted(known).length === 0) return;
  await changeSnapshots(services, async (tree) => {
    const all = await allSnapshots(tree.transaction);
    // The reclaimer and a change of the setting may both have found it due.
    if (isDue && all.some((old) => old.name === name)) return;
    for (const snapshot of unwanted(all)) await dropSnapshot(tree, snapshot);
    if (!isDue) return;
    await takeSnapshot(tree, registry, { purpose: "daily", name });
    tree.update({ dailyAt: tree.cause.change });
  });
}

/** Frees what only removed snapshots showed. One that is removed meanwhile is left for the next time. */
export async function sweepPast({ ledger, volume, platform }: Services, pause: () => Promise<void>): Promise<void> {
  const { sweepDueFrom } = await ledger.read((view) => stateOf(view, volume));
  if (sweepDueFrom === undefined) return;
  const sweep = new PastSweep();
  for (let more = true; more; await pause()) {
    more = await ledger.write(async (transaction) => {
      const tree = await Tree.open(transaction, volume, wallMs(platform.clock));
      const shown = (await allSnapshots(transaction)).map(({ change }) => change);
      if (await sweep.step(transaction, shown, tree.wallMs)) return true;
      if (tree.state.sweepDueFrom === sweepDueFrom) tree.update({ sweepDueFrom: undefined });
      tree.finish();
      return false;
    });
  }
}

function isUnclaimed({ registry }: Services, { purpose, volume, timeMs }: SnapshotRecord, nowMs: number): boolean {
  if ((purpose !== "backup" && purpose !== "release") || nowMs - timeMs < UNCLAIMED_MS[purpose]) return false;
  return !releaseOf(registry, volume);
}
