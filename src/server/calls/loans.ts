/** `borrowNames` and `returnNames`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { Right } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import { getNode } from "../updates/tree.js";
import { type Caller, existingNode } from "./caller.js";

const RIGHTS = Right.list | Right.insert;

export function borrowNames(
  { ledger, accessTo, consistency, session }: Caller,
  { directory, others }: RequestOf<ServerService["borrowNames"]>,
): Promise<ReplyOf<ServerService["borrowNames"]>> {
  return ledger.read(async (view) => {
    if (!(await existingNode(view, directory)).directory)
      throw new FsError("ENOTDIR", `node ${directory} is not a directory`);
    const access = accessTo(view);
    await access.demandIn(directory, RIGHTS);
    const allowed: Id[] = [];
    for (const id of others ?? [])
      if ((await getNode(view, id))?.directory && ((await access.inDirectory(id)) & RIGHTS) === RIGHTS)
        allowed.push(id);
    const lend = (id: Id): boolean => consistency.nameLoans.lend(id, session);
    return {
      lent: lend(directory),
      ...(others && { alsoLent: allowed.filter(lend) }),
      serial: consistency.serial(session),
    };
  });
}

export async function returnNames(
  { consistency, session }: Caller,
  { directory, others = [], invalidations }: RequestOf<ServerService["returnNames"]>,
): Promise<void> {
  await session.afterInvalidations(invalidations);
  for (const id of [directory, ...others]) consistency.nameLoans.end(id, session);
}
