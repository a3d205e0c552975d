/** `makeGroup`, `removeGroup`, `group` and `groups`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey } from "../../platform/database.js";
import { Right } from "../../protocol/access.js";
import { isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { GROUPS_PER_VOLUME, type Id, ROOT_VOLUME } from "../../protocol/ids.js";
import { MAX_IDS_PER_CALL, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { ServerService } from "../../protocol/services.js";
import type { Access } from "../access.js";
import { groupRange, keyAfter, type View } from "../ledger/view.js";
import { GROUP_NAMES, GROUP_TOTALS, GROUPS, MEMBERS, ONLY } from "../tables.js";
import { NUMBER_CHARACTERS, pathTo, type Tree } from "../updates/tree.js";
import { type Caller, existingNode, nodesOf } from "./caller.js";
import { changeVolume } from "./changes.js";

export const MAX_GROUPS = 10_000;
const PAGE_GROUPS = 200;

export function groupNameKey(volume: number, name: Name): string {
  return numberKey(volume) + name;
}

export function makeGroup(
  caller: Caller,
  { name, members }: RequestOf<ServerService["makeGroup"]>,
): Promise<ReplyOf<ServerService["makeGroup"]>> {
  return changeVolume(caller, async (tree) => {
    const { transaction } = tree;
    await dissolve(tree, caller.accessTo(tree.transaction), name);
    const access = caller.accessTo(transaction);
    const first = (tree.volume - ROOT_VOLUME) * GROUPS_PER_VOLUME + 1;
    const totals = (await transaction.get(GROUP_TOTALS, ONLY)) ?? { last: first, count: 0 };
    if (totals.count >= MAX_GROUPS || totals.last - first >= GROUPS_PER_VOLUME - 2)
      throw new FsError("ENOSPC", `a volume has at most ${MAX_GROUPS} groups; remove some`);
    const id = totals.last + 1;
    transaction.put(GROUP_TOTALS, ONLY, { last: id, count: totals.count + 1 });
    transaction.put(GROUPS, numberKey(id), { volume: tree.volume, name });
    transaction.put(GROUP_NAMES, groupNameKey(tree.volume, name), id);
    for (const [position, member] of [...new Set(members)].entries()) {
      const node = await existingNode(transaction, member);
      await access.demandOn(node, Right.write);
      if (!isRegular(node.attributes.mode))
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
  return changeVolume(caller, async (tree) => {
    if (!(await dissolve(tree, caller.accessTo(tree.transaction), name)))
      throw new FsError("ENOENT", "there is no group of that name");
    return {};
  });
}

export function group(
  { ledger, accessTo }: Caller,
  request: RequestOf<ServerService["group"]>,
): Promise<ReplyOf<ServerService["group"]>> {
  return ledger.read(async (view) => {
    const members = await listable(view, accessTo(view), await membersOf(view, request.id));
    return request.paths ? { members, paths: await pathsOf(view, members) } : { members };
  });
}

/** Members are counted as they are listed, so a page also ends once it has met many of them. */
export function groups(
  { ledger, accessTo, volume }: Caller,
  { after }: RequestOf<ServerService["groups"]>,
): Promise<ReplyOf<ServerService["groups"]>> {
  return ledger.read(async (view) => {
    const access = accessTo(view);
    const rows = await view.scan(GROUP_NAMES, groupRange(volume, after && keyAfter(after)), PAGE_GROUPS);
    const page: ReplyOf<ServerService["groups"]>["groups"] = [];
    let counted = 0;
    for (const [index, [key, id]] of rows.entries()) {
      const name = key.slice(NUMBER_CHARACTERS);
      const all = await membersOf(view, id);
      const members = (await listable(view, access, all)).length;
      counted += all.length;
      if (members > 0 || all.length === 0) page.push({ id, name, members });
      if (index === PAGE_GROUPS - 1 || counted >= MAX_IDS_PER_CALL) return { groups: page, next: name };
    }
    return { groups: page };
  });
}

/** Those whose paths the user could find. */
async function listable(view: View, access: Access, ids: readonly Id[]): Promise<Id[]> {
  const found: Id[] = [];
  for await (const [id, node] of nodesOf(view, ids))
    if (node && (await access.inDirectory(node.attributes.parent)) & Right.list) found.push(id);
  return found;
}

/** Whether there was such a group. */
async function dissolve(tree: Tree, access: Access, name: Name): Promise<boolean> {
  const { transaction } = tree;
  const id = await transaction.get(GROUP_NAMES, groupNameKey(tree.volume, name));
  const totals = await transaction.get(GROUP_TOTALS, ONLY);
  if (id === undefined || !totals) return false;
  for (const member of await membersOf(transaction, id)) {
    await access.demandOn(await tree.get(member), Right.write);
    await tree.setGroup(member);
  }
  transaction.delete(GROUP_NAMES, groupNameKey(tree.volume, name));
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
    const path = (await pathTo(view, id)).join("/");
    bytes += path.length;
    if (bytes > MAX_TRANSFER_BYTES) throw new FsError("E2BIG", "the paths of that group are too long to list");
    paths.push(path);
  }
  return paths;
}
