import { type Id, NONE } from "../../protocol/ids.js";
import { groupRange, type KeyRange, keyAfter } from "../ledger/view.js";
import { ENTRIES } from "../tables.js";
import { Tree } from "../updates/tree.js";
import { wallMs } from "../wall-time.js";
import type { Caller, Services } from "./caller.js";

const STEP_NODES = 500;

/**
 * One change of the volume that is no client's update. No reply describes it, so everyone is called back. If a session has
 * asked for it, this resolves when all who are in reach have answered.
 */
export async function changeVolume<Result>(
  services: Services & Partial<Pick<Caller, "session">>,
  work: (tree: Tree) => Promise<Result>,
): Promise<Result> {
  const { ledger, consistency, platform, session } = services;
  const { result, changed } = await ledger.writeThen(
    async (transaction) => {
      const tree = await Tree.open(transaction, services.volume, wallMs(platform.clock));
      tree.begin(NONE, platform.clock.wallNs());
      const done = await work(tree);
      tree.finish();
      return { result: done, changed: new Set(tree.changed.keys()) };
    },
    {
      committed: (draft) => {
        for (const id of draft.changed) consistency.promises.callBack(id, () => false);
        return draft;
      },
    },
  );
  if (session) await consistency.confirm(session, changed, true);
  return result;
}

/**
 * Gives `step` all that lies below some directories, a few hundred nodes at a time, so that others need not wait for all of
 * it. `step` returns the directories among them that are to be entered.
 */
export async function descend(
  { ledger }: Services,
  directories: readonly Id[],
  signal: AbortSignal,
  step: (ids: readonly Id[]) => Promise<readonly Id[]>,
): Promise<void> {
  const pending: KeyRange[] = directories.map((directory) => groupRange(directory));
  while (pending.length > 0 && !signal.aborted) {
    const ids: Id[] = [];
    await ledger.read(async (view) => {
      for (let scans = 0; ids.length < STEP_NODES && scans < STEP_NODES && pending.length > 0; scans++) {
        const range = pending.pop() as KeyRange;
        const rows = await view.scan(ENTRIES, range, STEP_NODES);
        const last = rows[STEP_NODES - 1];
        if (last) pending.push({ from: keyAfter(last[0]), to: range.to });
        ids.push(...rows.map(([, entry]) => entry.node));
      }
    });
    if (ids.length > 0) pending.push(...(await step(ids)).map((directory) => groupRange(directory)));
  }
}
