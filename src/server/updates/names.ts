/** Applies `create`, `link`, `remove` and `setattr`. */
import { numberKey } from "../../platform/database.js";
import { isDirectory, isRegular, isSymlink, xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE, ROOT_ID } from "../../protocol/ids.js";
import { MAX_LINKS, MAX_XATTR_BYTES } from "../../protocol/limits.js";
import {
  applySetattr,
  type CreateUpdate,
  createdNode,
  type LinkUpdate,
  type RemoveUpdate,
  type SetattrUpdate,
} from "../../protocol/updates.js";
import { ALIASES, type NodeRecord, type Place } from "../tables.js";
import { type Arbiter, hasSeen, isPlaceholder } from "./arbiter.js";
import { EMPTY_DIRECTORY, isSamePlace, nodeAt } from "./tree.js";

export async function create(arbiter: Arbiter, update: CreateUpdate): Promise<void> {
  const { tree } = arbiter;
  if (isSymlink(update.mode) !== (update.target !== undefined)) {
    throw new FsError("EINVAL", "a symbolic link, and nothing else, has a target");
  }
  // A store that overtook this create has made the file already.
  if ((await tree.find(update.id)) || (await tree.transaction.get(ALIASES, numberKey(update.id)))) return;
  const directory = await arbiter.directoryFor(update.directory);
  const place: Place = [directory, update.name];
  const occupant = await tree.occupant(place);
  if (occupant) {
    if (update.exclusive) throw new FsError("EEXIST", "another client has taken that name");
    const { id, target } = occupant.attributes;
    const isSame = isDirectory(update.mode) ? occupant.directory : target !== undefined && target === update.target;
    if (isSame) return arbiter.alias(update.id, id, arbiter.writer.device);
  }
  const attributes = createdNode(update, (await tree.get(directory)).attributes.volume);
  const node: NodeRecord = { attributes, origin: directory };
  if (isDirectory(update.mode)) node.directory = EMPTY_DIRECTORY;
  const claim = occupant ? await arbiter.claim(place, "create/create") : { place };
  await arbiter.insert(node, await arbiter.markIfStrayed(claim, update.directory));
}

export async function link(arbiter: Arbiter, update: LinkUpdate): Promise<void> {
  const { tree } = arbiter;
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  if (node.directory) throw new FsError("EPERM", "a directory has only one name");
  if (node.attributes.links >= MAX_LINKS) throw new FsError("EMLINK", `a file has at most ${MAX_LINKS} links`);
  const place: Place = [await arbiter.directoryFor(update.directory), update.name];
  // Reviving the directory may have removed a placeholder that stood in its way.
  if (!(await tree.find(id)) || (await nodeAt(tree.transaction, place)) === id) return;
  const claim = await arbiter.markIfStrayed(await arbiter.claim(place, "create/create"), update.directory);
  await tree.link(id, claim.place);
  if (claim.conflict) await arbiter.move(id, claim.place, claim);
}

export async function remove(arbiter: Arbiter, update: RemoveUpdate): Promise<void> {
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  if (id === ROOT_ID) throw new FsError("EBUSY", "the root cannot be removed");
  const believed = await arbiter.resolvePlace(update.directory, update.name);
  const place = await arbiter.locate(node, believed);
  if (!place) return wasUnlinked(node, believed) ? undefined : arbiter.keep(id, "edit/delete");
  if (!(await makeRemovable(arbiter, node, update.seen))) {
    return arbiter.keep(id, node.directory ? "delete/fill" : "edit/delete");
  }
  await arbiter.tree.unlink(id, place);
  if (node.otherLinks) await arbiter.mergeIfEqual(id);
}

export async function setattr(arbiter: Arbiter, update: SetattrUpdate): Promise<void> {
  const { id, node } = await arbiter.resolve(update.node);
  if (!node) return;
  await arbiter.tree.edit(id, ({ attributes }) => {
    applySetattr(attributes, update);
    if (xattrBytes(attributes.xattrs ?? []) > MAX_XATTR_BYTES) {
      throw new FsError("E2BIG", `a file's extended attributes take at most ${MAX_XATTR_BYTES} bytes`);
    }
  });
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
