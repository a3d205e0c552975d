import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { Sharing } from "../../consistency/server/index.js";
import { numberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import { groupRange, type KeyRange, keyAfter } from "../ledger/view.js";
import { ENTRIES, NODES } from "../tables.js";
import { getNode } from "../updates/tree.js";
import { type Caller, existingNode, show } from "./caller.js";

const STEP_NODES = 500;

/** A tree is changed a few hundred nodes at a time, so that others need not wait for all of it. */
export async function share(
  caller: Caller,
  { node: id, status, recursive }: RequestOf<ServerService["share"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["share"]>> {
  const sharing = status === "auto" ? undefined : status;
  let { changed } = await setStatus(caller, [id], sharing);
  const pending: KeyRange[] = recursive ? [groupRange(id)] : [];
  for (let range = pending.pop(); range && !signal.aborted; range = pending.pop()) {
    const page = range;
    const rows = await caller.ledger.read((view) => view.scan(ENTRIES, page, STEP_NODES));
    const last = rows[STEP_NODES - 1];
    if (last) pending.push({ from: keyAfter(last[0]), to: range.to });
    const ids = rows.map(([, entry]) => entry.node);
    const step = await setStatus(caller, ids, sharing);
    changed += step.changed;
    pending.push(...step.directories.map((directory) => groupRange(directory)));
  }
  return show(caller, { first: [id], contents: false, signal }, async (view) => {
    const node = await existingNode(view, id);
    return { nodes: [id], answer: (visit) => ({ changed, promise: visit.grant(node).promise ?? "shared" }) };
  });
}

function setStatus(
  { ledger, consistency, session }: Caller,
  ids: readonly Id[],
  sharing: Sharing | undefined,
): Promise<{ changed: number; directories: Id[] }> {
  return ledger.writeThen(
    async (transaction) => {
      const step = { changed: 0, directories: [] as Id[] };
      for (const id of ids) {
        const node = await getNode(transaction, id);
        if (node?.directory) step.directories.push(id);
        if (!node || node.sharing === sharing) continue;
        transaction.put(NODES, numberKey(id), { ...node, sharing });
        step.changed++;
      }
      return step;
    },
    {
      committed: (step) => {
        for (const id of ids) consistency.statusChanged(session, id, sharing);
        return step;
      },
    },
  );
}
