/** `makeGroup`, `removeGroup`, `group` and `groups`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import { isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE, ROOT_ID, ROOT_VOLUME } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { ServerService } from "../../protocol/services.js";
import { groupRange, keyAfter, type View } from "../ledger/view.js";
import { GROUP_NAMES, GROUP_TOTALS, GROUPS, MEMBERS, ONLY, VOLUMES } from "../tables.js";
import { volumeChange } from "../updates/batch.js";
import { getNode, NUMBER_CHARACTERS, Tree } from "../updates/tree.js";
import { wallMs } from "../wall-time.js";
import { type Caller, existingNode } from "./caller.js";

export const MAX_GROUPS = 10_000;
const PAGE_GROUPS = 200;

export function groupNameKey(volume: number, name: Name): string {
  return numberKey(volume) + name;
}

export function makeGroup(
  caller: Caller,
  { name, members }: RequestOf<ServerService["makeGroup"]>,
): Promise<ReplyOf<ServerService["makeGroup"]>> {
  return change(caller, async (tree) => {
    const { transaction } = tree;
    await dissolve(tree, name);
    const totals = (await transaction.get(GROUP_TOTALS, ONLY)) ?? { last: ROOT_ID, count: 0 };
    if (totals.count >= MAX_GROUPS)
      throw new FsError("ENOSPC", `a server has at most ${MAX_GROUPS} groups; remove some`);
    const id = totals.last + 1;
    transaction.put(GROUP_TOTALS, ONLY, { last: id, count: totals.count + 1 });
    transaction.put(GROUPS, numberKey(id), { volume: ROOT_VOLUME, name });
    transaction.put(GROUP_NAMES, groupNameKey(ROOT_VOLUME, name), id);
    for (const [position, member] of [...new Set(members)].entries()) {
      if (!isRegular((await existingNode(transaction, member)).attributes.mode))
        throw new FsError("EINVAL", `node ${member} is not a regular file, and so cannot be in a group`);
      await tree.setGroup(member, id, position);
    }
    return { id };
  });
}

export function removeGroup(
  caller: Caller,
  { name }: RequestOf<ServerService["removeGroup"]>,
): Promise<ReplyOf<ServerService["removeGroup"]>> {
  return change(caller, async (tree) => {
    if (!(await dissolve(tree, name))) throw new FsError("ENOENT", "there is no group of that name");
    return {};
  });
}

export function group(
  { ledger }: Caller,
  request: RequestOf<ServerService["group"]>,
): Promise<ReplyOf<ServerService["group"]>> {
  return ledger.read(async (view) => {
    const members = await membersOf(view, request.id);
    return request.paths ? { members, paths: await pathsOf(view, members) } : { members };
  });
}

/** Members are counted as they are listed, so a page also ends once it has met many of them. */
export function groups(
  { ledger }: Caller,
  { after }: RequestOf<ServerService["groups"]>,
): Promise<ReplyOf<ServerService["groups"]>> {
  return ledger.read(async (view) => {
    const rows = await view.scan(GROUP_NAMES, groupRange(ROOT_VOLUME, after && keyAfter(after)), PAGE_GROUPS + 1);
    const page: ReplyOf<ServerService["groups"]>["groups"] = [];
    let counted = 0;
    for (const [key, id] of rows) {
      if (page.length === PAGE_GROUPS || counted >= MAX_IDS_PER_CALL) break;
      const members = (await membersOf(view, id)).length;
      counted += members;
      page.push({ id, name: key.slice(NUMBER_CHARACTERS), members });
    }
    return { groups: page, more: page.length < rows.length };
  });
}

/** One change of the volume. No reply describes it, so the caller is called back like everyone else. */
function change<Reply>(
  { ledger, consistency, platform }: Caller,
  work: (tree: Tree) => Promise<Reply>,
): Promise<Reply> {
  return ledger.writeThen(
    async (transaction) => {
      const tree = new Tree(transaction, wallMs(platform.clock));
      tree.cause = { ...tree.cause, change: (await volumeChange(transaction, ROOT_VOLUME)) + 1 };
      transaction.put(VOLUMES, numberKey(ROOT_VOLUME), { root: ROOT_ID, change: tree.cause.change });
      return { reply: await work(tree), changed: tree.changed };
    },
    {
      committed: ({ reply, changed }) => {
        for (const id of changed.keys()) consistency.promises.callBack(id, () => false);
        return reply;
      },
    },
  );
}

/** Whether there was such a group. */
async function dissolve(tree: Tree, name: Name): Promise<boolean> {
  const { transaction } = tree;
  const id = await transaction.get(GROUP_NAMES, groupNameKey(ROOT_VOLUME, name));
  const totals = await transaction.get(GROUP_TOTALS, ONLY);
  if (id === undefined || !totals) return false;
  for (const member of await membersOf(transaction, id)) await tree.setGroup(member);
  transaction.delete(GROUP_NAMES, groupNameKey(ROOT_VOLUME, name));
  transaction.delete(GROUPS, numberKey(id));
  transaction.put(GROUP_TOTALS, ONLY, { ...totals, count: totals.count - 1 });
  return true;
}

async function membersOf(view: View, id: Id): Promise<Id[]> {
  if (!(await view.get(GROUPS, numberKey(id)))) return [];
  return (await view.scan(MEMBERS, groupRange(id), MAX_IDS_PER_CALL)).map(([, member]) => member);
}

async function pathsOf(view: View, ids: readonly Id[]): Promise<string[]> {
  const paths: string[] = [];
  let bytes = 0;
  for (const id of ids) {
    const names: Name[] = [];
    for (let at = id; at !== ROOT_ID && at !== NONE; ) {
      const { name = "", parent = NONE } = (await getNode(view, at))?.attributes ?? {};
      bytes += name.length + 1;
      if (bytes > MAX_TRANSFER_BYTES) throw new FsError("E2BIG", "the paths of that group are too long to list");
      names.push(name);
      at = parent;
    }
    paths.push(names.reverse().join("/"));
  }
  return paths;
}
