import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { Sharing } from "../../consistency/server/index.js";
import { numberKey } from "../../platform/database.js";
import { Right } from "../../protocol/access.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import { NODES } from "../tables.js";
import { getNode } from "../updates/tree.js";
import { type Caller, existingNode, show } from "./caller.js";
import { descend } from "./changes.js";

/** In a tree, what the user may not write is left as it is. */
export async function share(
  caller: Caller,
  { node: id, status, recursive }: RequestOf<ServerService["share"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["share"]>> {
  const sharing = status === "auto" ? undefined : status;
  await caller.ledger.read(async (view) => caller.accessTo(view).demandOn(await existingNode(view, id), Right.write));
  let { changed } = await setStatus(caller, [id], sharing);
  await descend(caller, recursive ? [id] : [], signal, async (ids) => {
    const step = await setStatus(caller, ids, sharing);
    changed += step.changed;
    return step.directories;
  });
  return show(caller, { first: [id], contents: false, signal }, async (view) => {
    const node = await existingNode(view, id);
    return { nodes: [id], answer: (visit) => ({ changed, promise: visit.grant(node).promise ?? "shared" }) };
  });
}

/** The caller may then have the nodes to itself, and change them without a word, so others' callbacks must have arrived. */
async function setStatus(
  { ledger, consistency, session, accessTo }: Caller,
  ids: readonly Id[],
  sharing: Sharing | undefined,
): Promise<{ changed: number; directories: Id[] }> {
  const done = await ledger.writeThen(
    async (transaction) => {
      const step = { changed: 0, directories: [] as Id[], allowed: [] as Id[] };
      const access = accessTo(transaction);
      for (const id of ids) {
        const node = await getNode(transaction, id);
        if (!node || !((await access.on(node)) & Right.write)) continue;
        step.allowed.push(id);
        if (node.directory) step.directories.push(id);
        if (node.sharing === sharing) continue;
        transaction.put(NODES, numberKey(id), { ...node, sharing });
        step.changed++;
      }
      return step;
    },
    {
      committed: (step) => {
        for (const id of step.allowed) consistency.statusChanged(session, id, sharing);
        return step;
      },
    },
  );
  if (sharing === "unshared") await consistency.confirm(session, new Set(done.allowed));
  return done;
}
