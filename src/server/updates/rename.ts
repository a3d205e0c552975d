import { numberKey } from "../../platform/database.js";
import { Right } from "../../protocol/access.js";
import { isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_DEPTH } from "../../protocol/limits.js";
import type { RenameUpdate } from "../../protocol/updates.js";
import { tooDeep } from "../access.js";
import { type NodeRecord, type Place, TOMBSTONES } from "../tables.js";
import type { Arbiter, Claim } from "./arbiter.js";
import { assertMovable, makeRemovable, passToParent, unlink, wasUnlinked } from "./names.js";
import { standIn } from "./stand-ins.js";
import { isSamePlace, nodeAt, type Tree } from "./tree.js";

/** Returns the node that was replaced and the one that took its place, if so. */
export async function rename(arbiter: Arbiter, update: RenameUpdate): Promise<[Id, Id] | undefined> {
  const { tree, access } = arbiter;
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return undefined;
  assertMovable(node);
  const believed = await arbiter.resolvePlace(update.directory, update.name);
  const target = await arbiter.resolvePlace(update.toDirectory, update.toName);
  if ((await nodeAt(tree.transaction, target)) === id) return undefined;
  if (!(await arbiter.locate(node, believed))) {
    if (!wasUnlinked(node, believed)) await arbiter.keep(id, "rename/rename");
    return undefined;
  }
  if (node.directory && (await isWithin(tree, target[0], id))) {
    await arbiter.keep(id, "cycle");
    return undefined;
  }

  const to: Place = [await arbiter.directoryFor(update.toDirectory), update.toName];
  // Reviving that directory may have moved or removed a placeholder that stood in its way.
  const source = await tree.find(id);
  const from = source && (await arbiter.locate(source, believed));
  if (!from || isSamePlace(from, to)) return undefined;
  await access.demandIn(from[0], Right.delete);
  const leaves = from[0] !== to[0];
  // In another directory a file could be read under other rights.
  if (leaves && !source.directory) await access.demandOn(source, Right.read);
  if (leaves && source.directory && (await access.depthOf(to[0])) >= MAX_DEPTH) throw tooDeep();
  const { claim, replaced } = await makeRoom(arbiter, update, source, to);
  await arbiter.move(id, from, await arbiter.markIfStrayed(claim, update.toDirectory));
  if (leaves && source.attributes.governor !== undefined && (await access.on(source)) & Right.write) {
    await tree.edit(id, (moved) => {
      if (!moved.otherLinks) passToParent(moved);
      else if (moved.attributes.governor === from[0]) moved.attributes.governor = claim.place[0];
    });
  }
  await arbiter.mergeIfEqual(id);
  return replaced === undefined ? undefined : [replaced, id];
}

/** Deleted directories count, since the move would bring them back where they were. */
async function isWithin(tree: Tree, directory: Id, ancestor: Id): Promise<boolean> {
  let id = directory;
  while (id !== NONE && id !== ancestor) {
    const node = (await tree.find(id)) ?? (await tree.transaction.get(TOMBSTONES, numberKey(id)));
    id = node?.attributes.parent ?? NONE;
  }
  return id === ancestor;
}

async function makeRoom(
  arbiter: Arbiter,
  update: RenameUpdate,
  source: NodeRecord,
  to: Place,
): Promise<{ claim: Claim; replaced?: Id }> {
  if (!update.replaces) return { claim: await arbiter.claim(to, "create/create") };
  const { id, node: victim } = await arbiter.resolve(update.replaces.node);
  const place = victim && id !== source.attributes.id ? await arbiter.locate(victim, to) : undefined;
  if (!victim || !place) return { claim: await arbiter.claim(to, "edit/edit") };
  assertMovable(victim);
  await arbiter.access.demandIn(place[0], Right.delete);
  if (source.directory && !victim.directory) throw new FsError("ENOTDIR", "a directory cannot replace a file");
  if (victim.directory && !source.directory) throw new FsError("EISDIR", "a file cannot replace a directory");
  // A displaced directory may have come to lie inside the one that is to replace it.
  const isInside = source.directory && (await isWithin(arbiter.tree, place[0], source.attributes.id));
  if (isInside || !(await makeRemovable(arbiter, victim, update.replaces.seen))) {
    return { claim: await arbiter.claim(to, victim.directory ? "delete/fill" : "edit/edit") };
  }
  // The replaced contents must not stand in for a file whose maker could not read them.
  const mayStandIn = !hidesTooMuch(arbiter, source, update) && (await arbiter.access.mayRead(victim));
  await succeed(arbiter.tree, source, victim, mayStandIn ? update.awaits : undefined);
  await unlink(arbiter, victim, place);
  return { claim: { place, conflict: isSamePlace(place, to) ? undefined : victim.attributes.conflict }, replaced: id };
}

/** A file that is still being written may never be stored. A stand-in must not then hide a colleague's save, or what other links show. */
function hidesTooMuch(arbiter: Arbiter, { content, otherLinks }: NodeRecord, { id, awaits }: RenameUpdate): boolean {
  if (awaits !== id || !content || content.size === 0) return false;
  return otherLinks !== undefined || !arbiter.isOwn(content.version);
}

/** Passes on the replaced file's sharing status and group, and its contents until the source's own have arrived. */
async function succeed(tree: Tree, source: NodeRecord, victim: NodeRecord, awaits: Id | undefined): Promise<void> {
  const { id, mode } = source.attributes;
  if (awaits) await standIn(tree, source, victim, awaits);
  await tree.edit(id, (node) => {
    if (victim.sharing) node.sharing = victim.sharing;
  });
  if (victim.attributes.group === undefined || !isRegular(mode)) return;
  await tree.setGroup(victim.attributes.id);
  await tree.setGroup(id, victim.attributes.group, victim.groupPosition);
}
