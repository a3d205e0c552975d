/** The rules that all kinds of update share when the tree is not as their device believed. */
import type { Identity } from "../../consistency/server/index.js";
import { numberKey } from "../../platform/database.js";
import { CHANGING_RIGHTS, Right } from "../../protocol/access.js";
import { type Conflict, isRegular, isSymlink, narrowed } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { deviceOf, type Id, NONE } from "../../protocol/ids.js";
import type { Outcome } from "../../protocol/updates.js";
import type { Access } from "../access.js";
import { groupRange, scanAll } from "../ledger/view.js";
import { ALIASES, type Content, ENTRIES, type NodeRecord, type Place, TOMBSTONES } from "../tables.js";
import { conflictName } from "./conflict-name.js";
import { EMPTY_DIRECTORY, NUMBER_CHARACTERS, nodeAt, placeOf, type Tree } from "./tree.js";

const MAX_EQUALS = 64;
const MAX_RIVALS = 8;

/** Where a node goes, and its mark if that is not where it was meant to go. */
export interface Claim {
  readonly place: Place;
  readonly conflict?: Conflict | undefined;
}

/** A regular file whose first contents have not arrived. */
export function isPlaceholder({ attributes }: NodeRecord): boolean {
  return isRegular(attributes.mode) && attributes.version === NONE;
}

function isAmong(content: Content | undefined, seen: readonly Id[]): boolean {
  if (!content) return seen.includes(NONE);
  return seen.includes(content.version) || (content.equals ?? []).some((version) => seen.includes(version));
}

/** Whether an update that has seen these versions knows what the file holds. */
export function hasSeen({ content, standIn }: NodeRecord, seen: readonly Id[]): boolean {
  if (isAmong(content, seen)) return true;
  // Behind a stand-in may lie another device's edit, which the awaited store is yet to be judged against.
  const hidesNothing = !content || deviceOf(content.version) === deviceOf(standIn?.awaits ?? NONE);
  return standIn !== undefined && hidesNothing && isAmong(standIn, seen);
}

/** `content`, with the versions of `other` counted as equal to it. */
export function withEquals(content: Content, other: Content): Content {
  return { ...content, equals: [...(content.equals ?? []), ...(other.equals ?? []), other.version].slice(-MAX_EQUALS) };
}

function areEqual(a: NodeRecord, b: NodeRecord): boolean {
  if (isSymlink(a.attributes.mode)) return a.attributes.target === b.attributes.target;
  return !a.standIn && !b.standIn && a.content !== undefined && b.content?.digest.equals(a.content.digest) === true;
}

/** What the rules need to know of other devices. */
export interface Colleagues {
  /** Whether one has taken the name that an exclusive create wants, by an update that has yet to arrive. */
  haveTaken(create: Id): boolean;
  isLongGone(device: number): boolean;
  nameOf(device: number): string;
  accessOf(device: number): Access;
}

export class Arbiter {
  /** That of the update being applied, so far. */
  outcome: Outcome = { kind: "done" };

  constructor(
    readonly tree: Tree,
    readonly writer: Identity,
    readonly access: Access,
    readonly colleagues: Colleagues,
  ) {}

  isOwn(id: Id): boolean {
    return deviceOf(id) === this.writer.device;
  }

  /** The node that an identifier means in this device's updates, and its record unless it is gone. */
  async resolve(named: Id): Promise<{ id: Id; node: NodeRecord | undefined }> {
    for (let id = named; ; ) {
      const node = await this.tree.find(id);
      const alias = node ? undefined : await this.tree.transaction.get(ALIASES, numberKey(id));
      if (alias?.device !== this.writer.device) return { id, node };
      id = alias.into;
    }
  }

  async resolvePlace(directory: Id, name: string): Promise<Place> {
    return [(await this.resolve(directory)).id, name];
  }

  /** The link of `node` that this device believes to be at `place`. A conflict may have put it elsewhere. */
  async locate(node: NodeRecord, place: Place): Promise<Place | undefined> {
    if ((await nodeAt(this.tree.transaction, place)) === node.attributes.id) return place;
    const { conflict } = node.attributes;
    return conflict?.device === this.writer.device && conflict.wanted === place[1] ? placeOf(node) : undefined;
  }

  /**
   * A directory to put something into, which the user must have the right to. A deleted one comes back, with its ancestors.
   * An unknown one is the root, unless that could show a file to others than it was meant for.
   */
  async directoryFor(named: Id): Promise<Id> {
    const { transaction } = this.tree;
    const dead: NodeRecord[] = [];
    let { id, node } = await this.resolve(named);
    while (!node) {
      const tombstone = await transaction.get(TOMBSTONES, numberKey(id));
      if (tombstone) dead.push(tombstone);
      else if (this.tree.state.isRestricted) throw new FsError("ESTALE", "its directory is not on the server");
      id = tombstone?.attributes.parent ?? this.tree.state.root;
      node = await this.tree.find(id);
    }
    if (!node.directory) throw new FsError("ENOTDIR", `node ${id} is not a directory`);
    await this.access.demandIn(id, Right.insert);
    for (const tombstone of dead.reverse()) {
      await this.access.demandIn(tombstone.attributes.id, Right.insert);
      const claim = await this.claim([id, tombstone.attributes.name], "delete/fill");
      id = tombstone.attributes.id;
      transaction.delete(TOMBSTONES, numberKey(id));
      const directory = { ...EMPTY_DIRECTORY, historyFrom: this.tree.cause.change };
      const revived = { ...tombstone, attributes: { ...tombstone.attributes }, directory };
      await this.insert(revived, { place: claim.place, conflict: claim.conflict ?? this.mark("delete/fill") });
    }
    return id;
  }

  /** Finds room for a newcomer. A placeholder gives way. Anything else stays, and the newcomer gets a conflict name. */
  async claim(place: Place, kind: Conflict["kind"]): Promise<Claim> {
    const occupant = await this.tree.occupant(place);
    if (!occupant) return { place };
    if (!isPlaceholder(occupant)) return this.aside(place, kind);
    const { id } = occupant.attributes;
    const device = deviceOf(id);
    if (device === this.writer.device) await this.tree.unlink(id, place);
    else
      await this.move(
        id,
        place,
        await this.aside(place, "create/create", { device, deviceName: this.colleagues.nameOf(device) }),
      );
    return { place };
  }

  /** Marks a claim that fell back to the root, because the server never had the directory that was named. */
  async markIfStrayed(claim: Claim, named: Id): Promise<Claim> {
    const [directory, wanted] = claim.place;
    if (claim.conflict || directory === named || directory === (await this.resolve(named)).id) return claim;
    return { place: claim.place, conflict: { ...this.mark("delete/fill"), wanted } };
  }

  /** A free conflict name beside `place`. */
  async aside([directory, wanted]: Place, kind: Conflict["kind"], owner: Identity = this.writer): Promise<Claim> {
    for (let attempt = 1; ; attempt++) {
      const place: Place = [directory, conflictName(wanted, owner.deviceName, this.tree.cause.timeNs, attempt)];
      if ((await nodeAt(this.tree.transaction, place)) !== NONE) continue;
      return { place, conflict: { ...this.mark(kind, owner), wanted } };
    }
  }

  mark(kind: Conflict["kind"], { device, deviceName }: Identity = this.writer): Conflict {
    return { kind, device, deviceName, timeNs: this.tree.cause.timeNs };
  }

  /** Marks a node that stays as it is. A displaced one keeps its mark, by which its own device finds it. */
  async keep(id: Id, kind: Conflict["kind"]): Promise<void> {
    const node = await this.tree.get(id);
    // It has been moved to where this user has no say.
    if (!((await this.access.inDirectory(node.attributes.parent)) & CHANGING_RIGHTS)) return;
    await this.tree.edit(id, ({ attributes }) => {
      if (attributes.conflict?.wanted === undefined) attributes.conflict = this.mark(kind);
    });
    this.outcome = { kind: "conflict", node: id };
  }

  async insert(node: NodeRecord, { place, conflict }: Claim): Promise<void> {
    [node.attributes.parent, node.attributes.name] = place;
    if (conflict) {
      node.attributes.conflict = conflict;
      this.outcome = { kind: "conflict", node: node.attributes.id };
    }
    await this.tree.insert(node);
  }

  /** The node's mark becomes the claim's. */
  async move(id: Id, from: Place, { place, conflict }: Claim): Promise<void> {
    await this.tree.move(id, from, place);
    if (from[0] !== place[0] && (await this.tree.get(id)).directory) this.access.forget();
    await this.tree.edit(id, ({ attributes }) => {
      if (conflict || attributes.conflict) attributes.conflict = conflict;
    });
    if (conflict) this.outcome = { kind: "conflict", node: id };
  }

  /** Empties a directory that holds only placeholders. Changes nothing, and returns false, if it holds more. */
  async clear(directory: NodeRecord): Promise<boolean> {
    if (directory.directory?.entries === 0) return true;
    const { id } = directory.attributes;
    const placeholders: [Id, Place][] = [];
    for await (const [key, { node }] of scanAll(this.tree.transaction, ENTRIES, groupRange(id), 64)) {
      if (!isPlaceholder(await this.tree.get(node))) return false;
      placeholders.push([node, [id, key.slice(NUMBER_CHARACTERS)]]);
    }
    for (const [node, place] of placeholders) await this.tree.unlink(node, place);
    return true;
  }

  /** For a node into which one with that mode is merged, if the maker of that may change it. */
  async narrow(node: NodeRecord, mode: number, maker = this.access): Promise<void> {
    const { id, mode: own } = node.attributes;
    if (narrowed(own, mode) === own || !((await maker.on(node)) & Right.write)) return;
    await this.tree.edit(id, ({ attributes }) => {
      attributes.mode = narrowed(own, mode);
    });
  }

  /** From now on `id` means `into` in a device's updates. */
  alias(id: Id, into: Id, device: number): void {
    this.tree.transaction.put(ALIASES, numberKey(id), { into, device });
    if (device === this.writer.device) this.outcome = { kind: "merged", node: id, into };
  }

  /** Folds a displaced node into the one that holds its wanted name, if they are equal. */
  async mergeIfEqual(id: Id): Promise<void> {
    const node = await this.tree.find(id);
    const conflict = node?.attributes.conflict;
    if (!node || conflict?.wanted === undefined || node.otherLinks) return;
    const holder = await this.tree.occupant([node.attributes.parent, conflict.wanted]);
    if (!holder || holder.attributes.id === id) return;
    const into = holder.attributes.id;
    if (areEqual(node, holder) && (await this.mayCompare([node, holder], conflict.device))) {
      await this.tree.unlink(id, placeOf(node));
      await this.tree.edit(into, (kept) => {
        if (kept.content && node.content) kept.content = withEquals(kept.content, node.content);
      });
      await this.narrow(holder, node.attributes.mode, this.colleagues.accessOf(conflict.device));
      this.alias(id, into, conflict.device);
    } else if (node.content && (isPlaceholder(holder) || holder.standIn) && !holder.rivals?.includes(id)) {
      await this.tree.edit(into, (awaited) => {
        awaited.rivals = [...(awaited.rivals ?? []), id].slice(-MAX_RIVALS);
      });
    }
  }

  /** That two files are equal tells of their contents, to the writer and to the device whose file would be merged. */
  private async mayCompare(nodes: readonly NodeRecord[], device: number): Promise<boolean> {
    for (const access of [this.access, this.colleagues.accessOf(device)])
      for (const node of nodes) if (!((await access.on(node)) & Right.read)) return false;
    return true;
  }
}
