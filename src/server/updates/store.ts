import { numberKey } from "../../platform/database.js";
import { modeDenial, modeForbids, Right } from "../../protocol/access.js";
import { isRegular, narrowed, stamp } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, follows, type Id } from "../../protocol/ids.js";
import { createdNode, type StoreUpdate } from "../../protocol/updates.js";
import type { Uploads } from "../contents/uploads.js";
import { getVersion } from "../contents/versions.js";
import { highestId } from "../devices.js";
import { type Content, type NodeRecord, TOMBSTONES } from "../tables.js";
import { type Arbiter, type Claim, hasSeen, withEquals } from "./arbiter.js";
import { endStandIn } from "./stand-ins.js";
import { placeOf } from "./tree.js";

export async function store(arbiter: Arbiter, uploads: Uploads, update: StoreUpdate): Promise<void> {
  const { tree, access } = arbiter;
  const { id, node } = await arbiter.resolve(update.node);
  if (node && !isRegular(node.attributes.mode)) {
    throw new FsError(node.directory ? "EISDIR" : "EINVAL", "only a regular file has contents");
  }
  const copy = node && isKnown(arbiter, node, update) ? undefined : await findCopy(arbiter, id, update.seen);
  const file = copy ?? node;
  if (file) await demandWrite(arbiter, file, update);
  if (file?.content && follows(file.content.version, update.id)) return;

  await uploads.commit(update, tree.cause.change);
  // That new contents equal the old is told only to those who may read them.
  const compares = !file || ((await access.on(file)) & Right.read) !== 0;
  let holder: Id;
  if (!file) holder = await revive(arbiter, id, update);
  else if (
    isKnown(arbiter, file, update) ||
    (compares && !file.standIn && file.content?.digest.equals(update.digest))
  ) {
    holder = file.attributes.id;
    if (copy) arbiter.outcome = { kind: "conflict", node: holder };
  } else holder = await divert(arbiter, file, id, update);
  if (node && holder !== id) await endStandIn(arbiter, id, update);

  const rivals = await setContent(arbiter, holder, update, compares);
  for (const candidate of [holder, ...rivals]) await arbiter.mergeIfEqual(candidate);
}

async function demandWrite(arbiter: Arbiter, file: NodeRecord, update: StoreUpdate): Promise<void> {
  const { access, tree } = arbiter;
  await access.demandChange(file);
  if (modeForbids(file.attributes, "write", access.device)) throw modeDenial("write");
  if (!file.isRevived || !tree.state.isRestricted) return;
  // Anyone can bring a deleted identifier back in a directory of their own, and wait there for its next contents.
  const believed = (await arbiter.resolve(update.home.directory)).id;
  const isExpected = [placeOf(file), ...(file.otherLinks ?? [])].some(([directory]) => directory === believed);
  if (!isExpected && !hasSeen(file, update.seen))
    throw new FsError("ESTALE", "the file was deleted, and another user has brought it back in another directory");
}

function isKnown(arbiter: Arbiter, file: NodeRecord, update: StoreUpdate): boolean {
  // A file that has never had contents of its own has nothing to lose to the device that it waits for.
  const isAwaited = !file.content && (!file.standIn || arbiter.isOwn(file.standIn.awaits));
  return isAwaited || hasSeen(file, update.seen);
}

/** The conflict copy of `original` to which one of this device's versions in `seen` went. */
async function findCopy(arbiter: Arbiter, original: Id, seen: readonly Id[]): Promise<NodeRecord | undefined> {
  for (const version of seen.filter((id) => arbiter.isOwn(id)).sort((a, b) => b - a)) {
    const files = (await getVersion(arbiter.tree.transaction, version))?.files ?? [];
    for (const id of [version, ...files]) {
      const node = await arbiter.tree.find(id);
      if (node?.copyOf === original) return node;
    }
  }
  return undefined;
}

/** Makes an empty conflict copy beside `file`. */
async function divert(arbiter: Arbiter, file: NodeRecord, original: Id, update: StoreUpdate): Promise<Id> {
  const { uid, gid, xattrs, parent, conflict, governor } = file.attributes;
  const mode = narrowed(file.attributes.mode, update.home.mode);
  const claim = await arbiter.aside(
    file.copyOf && conflict?.wanted ? [parent, conflict.wanted] : placeOf(file),
    "edit/edit",
  );
  const copy = newFile(update.id, update.timeNs, claim, { mode, uid, gid }, arbiter.tree.volume);
  if (governor !== undefined) copy.attributes.governor = governor;
  if (xattrs) copy.attributes.xattrs = xattrs;
  await arbiter.insert({ ...copy, copyOf: original }, claim);
  return update.id;
}

/** Brings a deleted file back, empty. */
async function revive(arbiter: Arbiter, id: Id, update: StoreUpdate): Promise<Id> {
  const { tree } = arbiter;
  const { home } = update;
  if (!isRegular(home.mode)) throw new FsError("EINVAL", "only a regular file has contents");
  if (await tree.transaction.get(TOMBSTONES, numberKey(id))) throw new FsError("EISDIR", `node ${id} was a directory`);
  // An identifier that its device has yet to use must stay free.
  const highest = arbiter.isOwn(id) ? update.id - 1 : await highestId(tree.transaction, deviceOf(id));
  if (deviceOf(id) === 0 || id > highest) throw new FsError("ESTALE", `there has never been a node ${id}`);
  const directory = await arbiter.directoryFor(home.directory);
  const found = await arbiter.markIfStrayed(await arbiter.claim([directory, home.name], "edit/delete"), home.directory);
  const claim = { place: found.place, conflict: found.conflict ?? arbiter.mark("edit/delete") };
  const file = newFile(id, update.timeNs, claim, home, tree.volume);
  if (!arbiter.isOwn(id)) [file.isRevived, file.attributes.modeBy] = [true, arbiter.writer.device];
  await arbiter.insert(file, claim);
  return id;
}

function newFile(
  id: Id,
  timeNs: bigint,
  { place: [directory, name] }: Claim,
  { mode, uid, gid }: { mode: number; uid: number; gid: number },
  volume: number,
): NodeRecord {
  return { attributes: createdNode({ kind: "create", id, timeNs, directory, name, mode, uid, gid }, volume) };
}

/** Returns the displaced files that were waiting to be compared with these contents. */
async function setContent({ tree }: Arbiter, id: Id, update: StoreUpdate, compares: boolean): Promise<readonly Id[]> {
  const { content: old, standIn, rivals } = await tree.get(id);
  // A store from before the rename does not bring the contents with which the file was renamed.
  const keepsStandIn = standIn !== undefined && follows(standIn.awaits, update.id);
  let content: Content = { version: update.id, size: update.size, digest: update.digest };
  for (const replaced of [old, keepsStandIn ? undefined : standIn])
    if (compares && replaced?.digest.equals(update.digest)) content = withEquals(content, replaced);
  await tree.edit(id, (node) => {
    node.content = content;
    if (standIn && !keepsStandIn) node.standIn = undefined;
    if (rivals) node.rivals = undefined;
    stamp(node.attributes, update.id, update.timeNs, update.mtimeNs);
  });
  return rivals ?? [];
}
