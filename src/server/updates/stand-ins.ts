/** A save that replaces its file shows the old contents until the new have arrived, so that the name is never without any. */
import { numberKey } from "../../platform/database.js";
import { isRegular } from "../../protocol/attributes.js";
import { follows, type Id } from "../../protocol/ids.js";
import type { Heir } from "../../protocol/updates.js";
import { type NodeRecord, OUTCOMES } from "../tables.js";
import type { Arbiter } from "./arbiter.js";
import type { Tree } from "./tree.js";

/** Has the contents of `victim`, which is about to go, stand in for those that the store `awaits` will give `heir`. */
export async function standIn(tree: Tree, heir: NodeRecord, victim: NodeRecord, awaits: Id): Promise<void> {
  const { id, mode } = heir.attributes;
  const old = victim.standIn ?? victim.content;
  if (!old || !isRegular(mode) || (await hasArrived(tree, heir, awaits))) return;
  await tree.edit(id, (node) => {
    node.standIn = { ...old, awaits };
    // Unless a program has set it, so that the store will change it back.
    if (node.attributes.mtimeBy === id) node.attributes.mtimeNs = victim.attributes.mtimeNs;
  });
}

/** For a file that is being removed. Its contents pass only to a new file of that device, under the same access list. */
export async function bequeath(arbiter: Arbiter, victim: NodeRecord, named: Heir): Promise<void> {
  const heir = arbiter.isOwn(named.node) && (await arbiter.tree.find(named.node));
  if (!heir || heir.standIn || heir.attributes.parent !== victim.attributes.parent) return;
  // A lock gives a new file an empty version.
  if (heir.content && (heir.content.size > 0 || !arbiter.isOwn(heir.content.version))) return;
  const isPlain = ({ otherLinks, attributes }: NodeRecord): boolean => !otherLinks && attributes.governor === undefined;
  if (isPlain(heir) && isPlain(victim) && (await arbiter.access.mayRead(victim)))
    await standIn(arbiter.tree, heir, victim, named.awaits);
}

/** The awaited contents have gone to a conflict copy or been given up, so the file shows its own again. */
export async function endStandIn({ tree }: Arbiter, id: Id, update: { readonly id: Id }): Promise<void> {
  const { standIn, content } = (await tree.find(id)) ?? {};
  if (!standIn || !content || !(update.id === standIn.awaits || follows(update.id, standIn.awaits))) return;
  await tree.edit(id, (node) => {
    node.standIn = undefined;
  });
}

async function hasArrived({ transaction }: Tree, { content }: NodeRecord, awaits: Id): Promise<boolean> {
  const versions = content ? [content.version, ...(content.equals ?? [])] : [];
  if (versions.some((version) => version === awaits || follows(version, awaits))) return true;
  // It came, and was diverted to a conflict copy or overwritten since.
  return (await transaction.get(OUTCOMES, numberKey(awaits))) !== undefined;
}
