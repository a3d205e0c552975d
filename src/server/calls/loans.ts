/** `borrowNames` and `returnNames`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { Right } from "../../protocol/access.js";
import { FsError } from "../../protocol/errors.js";
import type { ServerService } from "../../protocol/services.js";
import { type Caller, existingNode } from "./caller.js";

export function borrowNames(
  { ledger, accessTo, consistency, session }: Caller,
  { directory }: RequestOf<ServerService["borrowNames"]>,
): Promise<ReplyOf<ServerService["borrowNames"]>> {
  return ledger.read(async (view) => {
    if (!(await existingNode(view, directory)).directory)
      throw new FsError("ENOTDIR", `node ${directory} is not a directory`);
    await accessTo(view).demandIn(directory, Right.list | Right.insert);
    return { lent: consistency.nameLoans.lend(directory, session), serial: consistency.serial(session) };
  });
}

export async function returnNames(
  { consistency, session }: Caller,
  { directory, invalidations }: RequestOf<ServerService["returnNames"]>,
): Promise<void> {
  await session.afterInvalidations(invalidations);
  consistency.nameLoans.end(directory, session);
}
