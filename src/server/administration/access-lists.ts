import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import type { Session } from "../../consistency/server/index.js";
import { type AccessList, OPEN_ACCESS, READING_RIGHTS, Right, rightsUnder } from "../../protocol/access.js";
import type { VolumeService } from "../../protocol/administration.js";
import { isSnapshotDirectory } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_ACCESS_ENTRIES } from "../../protocol/limits.js";
import { type Caller, existingNode } from "../calls/caller.js";
import { changeVolume, descend } from "../calls/changes.js";
import type { Tree } from "../updates/tree.js";
import { type Losses, withdraw } from "../withdrawal.js";
import { checkKnown } from "./teams.js";

type Request = RequestOf<VolumeService["setAccess"]>;
type Reply = ReplyOf<VolumeService["setAccess"]>;
/** Each list that has been replaced, by its text, and what it became. */
type Edits = Map<string, readonly [before: AccessList, after: AccessList]>;

export async function setAccess(caller: Caller, request: Request, signal: AbortSignal): Promise<Reply> {
  const edits: Edits = new Map();
  try {
    return await editAll(caller, request, edits, signal);
  } finally {
    await withdraw(caller, lossesBy(caller, edits));
  }
}

function lossesBy({ consistency, people }: Caller, edits: Edits): Losses {
  const losses = new Map<Session, number>();
  for (const session of consistency.sessions()) {
    const principal = people.principalOf(session.device);
    let lost = 0;
    for (const [before, after] of edits.values())
      lost |= rightsUnder(before, principal) & ~rightsUnder(after, principal);
    if (lost & READING_RIGHTS) losses.set(session, lost);
  }
  return losses;
}

/** Below the directories that are named, one that the user may not administer is counted and left alone. */
async function editAll(caller: Caller, request: Request, edits: Edits, signal: AbortSignal): Promise<Reply> {
  const { directories, entries, strict, recursive } = request;
  const counts = { changed: 0, denied: 0 };
  if (recursive && directories.length > 1) throw new FsError("EINVAL", "a recursive change starts from one directory");
  await caller.registry.refresh();
  await changeVolume(caller, async (tree) => {
    const access = caller.accessTo(tree.transaction);
    for (const id of directories) {
      const { directory, attributes } = await existingNode(tree.transaction, id);
      await access.demandIn(directory ? id : attributes.parent, Right.administer);
      if (!directory) throw new FsError("ENOTDIR", "a file has no access list; its directory's governs it");
      if (attributes.mount || isSnapshotDirectory(attributes))
        throw new FsError("EROFS", "that directory has no list of its own; set that of the volume's root");
    }
    if (strict) for (const [who, allows, denies] of entries) if (allows || denies) checkKnown(caller.people, who);
    for (const id of directories) await edit(tree, id, request, edits);
    counts.changed += directories.length;
  });
  if (!recursive) return counts;
  await descend(caller, directories, signal, (ids) =>
    changeVolume(caller, async (tree) => {
      const access = caller.accessTo(tree.transaction);
      const entered: Id[] = [];
      for (const id of ids) {
        const node = await tree.find(id);
        if (!node?.directory || node.attributes.mount) continue;
        if ((await access.on(node)) & Right.administer) entered.push(id);
        else counts.denied++;
      }
      for (const id of entered) await edit(tree, id, request, edits);
      counts.changed += entered.length;
      return entered;
    }),
  );
  return counts;
}

async function edit(tree: Tree, id: Id, { entries, replace }: Request, edits: Edits): Promise<void> {
  tree.update({ isRestricted: true });
  await tree.edit(id, ({ attributes }) => {
    const before = attributes.access ?? OPEN_ACCESS;
    const list = new Map((replace ? [] : before).map((entry) => [entry[0], entry]));
    for (const [who, allows, denies] of entries)
      list.set(who, [who, allows ?? list.get(who)?.[1] ?? 0, denies ?? list.get(who)?.[2] ?? 0]);
    const access: AccessList = [...list.values()].filter(([, allows, denies]) => allows || denies);
    if (access.length > MAX_ACCESS_ENTRIES)
      throw new FsError(
        "E2BIG",
        `an access list names at most ${MAX_ACCESS_ENTRIES} users and teams; gather them in a team`,
      );
    attributes.access = access;
    edits.set(JSON.stringify(before), [before, access]);
  });
}
