/** Applies `create`, `link`, `remove` and `setattr`. */
import { numberKey } from "../../platform/database.js";
import { CHANGING_RIGHTS, Right } from "../../protocol/access.js";
import { isDirectory, isRegular, isSnapshotDirectory, isSymlink, xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, type Id, NONE } from "../../protocol/ids.js";
import { MAX_DEPTH, MAX_LINKS, MAX_XATTR_BYTES } from "../../protocol/limits.js";
import {
  applySetattr,
  type CreateUpdate,
  createdNode,
  type LinkUpdate,
  type RemoveUpdate,
  type SetattrUpdate,
} from "../../protocol/updates.js";
import { tooDeep } from "../access.js";
import { reprieve } from "../reprieves.js";
import { ALIASES, type NodeRecord, type Place } from "../tables.js";
import { type Arbiter, hasSeen, isPlaceholder } from "./arbiter.js";
import { bequeath } from "./stand-ins.js";
import { EMPTY_DIRECTORY, isSamePlace, nodeAt } from "./tree.js";

export async function create(arbiter: Arbiter, update: CreateUpdate): Promise<void> {
  const { tree, access } = arbiter;
  if (isSymlink(update.mode) !== (update.target !== undefined)) {
    throw new FsError("EINVAL", "a symbolic link, and nothing else, has a target");
  }
  // A store that overtook this create has made the file already.
  if ((await tree.find(update.id)) || (await tree.transaction.get(ALIASES, numberKey(update.id)))) return;
  const directory = await arbiter.directoryFor(update.directory);
  const place: Place = [directory, update.name];
  const occupant = await tree.occupant(place);
  const isTaken = occupant && !isGivenUp(arbiter, occupant);
  if (update.exclusive && (isTaken || arbiter.colleagues.haveTaken(update.id)))
    throw new FsError("EEXIST", "another client has taken that name");
  if (occupant) {
    const { id, target, mount } = occupant.attributes;
    const isSame = isDirectory(update.mode)
      ? occupant.directory && !mount
      : target !== undefined && target === update.target;
    if (isSame) {
      await arbiter.narrow(occupant, update.mode);
      return arbiter.alias(update.id, id, arbiter.writer.device);
    }
  }
  const attributes = createdNode(update, tree.volume);
  const node: NodeRecord = { attributes };
  if (!((await access.inDirectory(directory)) & Right.write)) attributes.dropped = true;
  if (isDirectory(update.mode)) {
    if ((await access.depthOf(directory)) >= MAX_DEPTH) throw tooDeep();
    const inherited = (await tree.get(directory)).attributes.access;
    if (inherited) attributes.access = inherited;
    node.directory = EMPTY_DIRECTORY;
  }
  const claim = occupant ? await arbiter.claim(place, "create/create") : { place };
  await arbiter.insert(node, await arbiter.markIfStrayed(claim, update.directory));
}

/**
 * A file that waits for its first contents cannot be seen, and so cannot be deleted. It holds its name no longer once its own
 * device finds that free, as after a power loss, or has gone.
 */
function isGivenUp(arbiter: Arbiter, node: NodeRecord): boolean {
  const { id } = node.attributes;
  return isPlaceholder(node) && (arbiter.isOwn(id) || arbiter.colleagues.isLongGone(deviceOf(id)));
}

export async function link(arbiter: Arbiter, update: LinkUpdate): Promise<void> {
  const { tree } = arbiter;
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  if (node.directory) throw new FsError("EPERM", "a directory has only one name");
  await arbiter.access.demandOn(node, Right.read | Right.write);
  if (node.attributes.links >= MAX_LINKS) throw new FsError("EMLINK", `a file has at most ${MAX_LINKS} links`);
  const place: Place = [await arbiter.directoryFor(update.directory), update.name];
  // Reviving the directory may have removed a placeholder that stood in its way.
  if (!(await tree.find(id)) || (await nodeAt(tree.transaction, place)) === id) return;
  const claim = await arbiter.markIfStrayed(await arbiter.claim(place, "create/create"), update.directory);
  await tree.link(id, claim.place);
  await tree.edit(id, (linked) => {
    const { user } = arbiter.access.principal;
    linked.attributes.governor ??= node.attributes.parent;
    linked.linker = (linked.linker ?? user) === user ? user : "";
  });
  if (claim.conflict) await arbiter.move(id, claim.place, claim);
}

export async function remove(arbiter: Arbiter, update: RemoveUpdate): Promise<void> {
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  assertMovable(node);
  const believed = await arbiter.resolvePlace(update.directory, update.name);
  const place = await arbiter.locate(node, believed);
  if (!place) return wasUnlinked(node, believed) ? undefined : arbiter.keep(id, "edit/delete");
  await arbiter.access.demandIn(place[0], Right.delete);
  const isLast = update.original !== undefined && !(await hasContents(arbiter, [place[0], update.original]));
  if (isLast || !(await makeRemovable(arbiter, node, update.seen))) {
    return arbiter.keep(id, node.directory ? "delete/fill" : "edit/delete");
  }
  if (update.isEarly && !node.otherLinks) await reprieve(arbiter.tree, update.id, node);
  if (update.heir) await bequeath(arbiter, node, update.heir);
  await unlink(arbiter, node, place);
  if (node.otherLinks) await arbiter.mergeIfEqual(id);
}

async function hasContents({ tree }: Arbiter, place: Place): Promise<boolean> {
  const occupant = await tree.occupant(place);
  return occupant !== undefined && !isPlaceholder(occupant);
}

export async function setattr(arbiter: Arbiter, update: SetattrUpdate): Promise<void> {
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  // Whoever may change a directory's names changes its times too.
  const { permissions, uid, gid, xattr, settled } = update;
  const isTimesOnly = [permissions, uid, gid, xattr, settled].every((field) => field === undefined);
  const isAsByNames = node.directory !== undefined && isTimesOnly;
  if (!(isAsByNames && (await arbiter.access.on(node)) & CHANGING_RIGHTS)) await arbiter.access.demandChange(node);
  const change = ({ attributes }: NodeRecord): void => {
    applySetattr(attributes, update);
    if (xattrBytes(attributes.xattrs ?? []) > MAX_XATTR_BYTES) {
      throw new FsError("E2BIG", `a file's extended attributes take at most ${MAX_XATTR_BYTES} bytes`);
    }
  };
  await arbiter.tree.edit(id, change, isAsByNames && update.isImplied === true);
}

export function assertMovable({ attributes }: NodeRecord): void {
  if (attributes.parent === NONE || attributes.mount || isSnapshotDirectory(attributes))
    throw new FsError("EBUSY", 'a volume is attached there; "mfs volume detach" takes it away');
}

/** A file that is left with one link passes to that link's directory, unless someone else may have put it there. */
export async function unlink({ tree, access }: Arbiter, node: NodeRecord, place: Place): Promise<void> {
  await tree.unlink(node.attributes.id, place);
  if (node.otherLinks?.length !== 1 || node.linker !== access.principal.user) return;
  if ((await access.on(node)) & Right.read) await tree.edit(node.attributes.id, passToParent);
}

export function passToParent(node: NodeRecord): void {
  node.attributes.governor = node.linker = undefined;
}

/** Whether a link can go without destroying anything that the update has not seen. Empties a directory of placeholders. */
export async function makeRemovable(arbiter: Arbiter, node: NodeRecord, seen: readonly Id[]): Promise<boolean> {
  if (node.directory) return arbiter.clear(node);
  if (!isRegular(node.attributes.mode) || node.otherLinks || isPlaceholder(node)) return true;
  // The device that put a stand-in there knows that the file had no contents of its own.
  const isOwnStandIn = node.standIn !== undefined && arbiter.isOwn(node.standIn.awaits);
  return hasSeen(node, isOwnStandIn ? [...seen, NONE] : seen);
}

export function wasUnlinked(node: NodeRecord, place: Place): boolean {
  return node.unlinked?.some((gone) => isSamePlace(gone, place)) === true;
}
