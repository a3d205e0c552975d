import { numberKey, parseNumberKey } from "../../platform/database.js";
import { governorOf, isDirectory, isRegular, stamp } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_DEPTH } from "../../protocol/limits.js";
import { type Name, SNAPSHOTS_NAME } from "../../protocol/names.js";
import type { Usage } from "../../protocol/services.js";
import { holdVersion, releaseVersion } from "../contents/versions.js";
import type { Transaction } from "../ledger/transaction.js";
import { groupRange, scanAll, type View } from "../ledger/view.js";
import { setAside, setNodeAside } from "../snapshots/past.js";
import {
  CONFLICTS,
  type DirectoryState,
  ENTRIES,
  HISTORY,
  heldVersions,
  MEMBERS,
  NODES,
  type NodeRecord,
  PAST_ENTRIES,
  type Place,
  STATE,
  TOMBSTONES,
  type VolumeState,
} from "../tables.js";
import { namesIn, namesOf } from "./name-limit.js";

export const EMPTY_DIRECTORY: DirectoryState = { entries: 0, historyRows: 0, historyFrom: 0 };
/** A directory remembers this many changes of names, plus a quarter of its size. */
const HISTORY_ROWS = 1024;
const HISTORY_TRIM_ROWS = 256;
const MAX_UNLINKED = 8;
export const NUMBER_CHARACTERS = numberKey(0).length;

export function entryKey([directory, name]: Place): string {
  return numberKey(directory) + name;
}

export function isSamePlace(a: Place, b: Place): boolean {
  return a[0] === b[0] && a[1] === b[1];
}

export function placeOf({ attributes }: NodeRecord): Place {
  return [attributes.parent, attributes.name];
}

/** Its row in `MEMBERS`, if it is in a group. */
export function memberKey(node: NodeRecord | undefined): string | undefined {
  const group = node?.attributes.group;
  return group === undefined ? undefined : numberKey(group) + numberKey(node?.groupPosition ?? 0);
}

export function getNode(view: View, id: Id): Promise<NodeRecord | undefined> {
  return view.get(NODES, numberKey(id));
}

export async function nodeAt(view: View, place: Place): Promise<Id> {
  return (await view.get(ENTRIES, entryKey(place)))?.node ?? NONE;
}

export async function stateOf(view: View, volume: number): Promise<VolumeState> {
  const state = await view.get(STATE, numberKey(volume));
  if (!state) throw new FsError("EIO", `volume ${volume} is missing from the server's data; run "mfs fsck" on it`);
  return state;
}

export function usageOf({ change, usedBytes, quotaBytes }: VolumeState): Usage {
  return quotaBytes === undefined ? { asOf: change, usedBytes } : { asOf: change, usedBytes, quotaBytes };
}

/** The names from a volume's root down to a node, as far as they can be followed. */
export async function pathTo(view: View, id: Id): Promise<Name[]> {
  const names: Name[] = [];
  let node = await getNode(view, id);
  for (
    ;
    node && node.attributes.parent !== NONE && names.length <= MAX_DEPTH;
    node = await getNode(view, node.attributes.parent)
  )
    names.push(node.attributes.name);
  return names.reverse();
}

/** The update that is being applied. */
export interface Cause {
  readonly id: Id;
  readonly timeNs: bigint;
  readonly change: number;
}

/**
 * The steps that updates are made of. Each keeps entries, link counts, times, totals, snapshots and indexes consistent, and
 * notes what it touched. Records are read anew for each step, so callers hold identifiers and not records across steps.
 */
export class Tree {
  /** Each node that has changed, with its change number before. */
  readonly changed = new Map<Id, number>();
  /** Those in which more has changed than a directory's names, with its times and link count. */
  readonly edited = new Set<Id>();
  /** By directory, the names that have changed or been mentioned. */
  readonly names = new Map<Id, Set<Name>>();
  /** For each directory that has gone from one directory to another, those two. */
  readonly moves: [from: Id, to: Id][] = [];
  cause: Cause = { id: NONE, timeNs: 0n, change: 0 };

  private isUpdated = false;

  private constructor(
    readonly transaction: Transaction,
    readonly volume: number,
    readonly wallMs: number,
    public state: VolumeState,
  ) {}

  static async open(transaction: Transaction, volume: number, wallMs: number): Promise<Tree> {
    return new Tree(transaction, volume, wallMs, await stateOf(transaction, volume));
  }

  /** Starts the volume's next change. */
  begin(id: Id, timeNs: bigint): void {
    this.cause = { id, timeNs, change: this.state.change + 1 };
    this.update({ change: this.cause.change });
  }

  update(fields: Partial<VolumeState>): void {
    this.state = { ...this.state, ...fields };
    this.isUpdated = true;
  }

  /** Stores the volume's state. */
  finish(): void {
    if (this.isUpdated) this.transaction.put(STATE, numberKey(this.volume), this.state);
  }

  find(id: Id): Promise<NodeRecord | undefined> {
    return getNode(this.transaction, id);
  }

  async get(id: Id): Promise<NodeRecord> {
    const node = await this.find(id);
    if (!node) throw new FsError("EIO", `node ${id} is missing from the server's data; run "mfs fsck" on it`);
    return node;
  }

  async occupant(place: Place): Promise<NodeRecord | undefined> {
    const id = await nodeAt(this.transaction, place);
    return id === NONE ? undefined : this.get(id);
  }

  mention([directory, name]: Place): void {
    this.names.set(directory, (this.names.get(directory) ?? new Set<Name>()).add(name));
  }

  /** Changes a copy of a node's record, and stores that. */
  async edit(id: Id, change: (node: NodeRecord) => void, namesOnly = false): Promise<NodeRecord> {
    const before = await this.get(id);
    const node = { ...before, attributes: { ...before.attributes } };
    change(node);
    await this.save(id, before, node, namesOnly);
    return node;
  }

  /** Stores a node that did not exist, and enters it under the name in its attributes, which must be free. */
  async insert(node: NodeRecord): Promise<void> {
    const parent = await this.setEntry(placeOf(node), node, true);
    if (parent.sharing === "shared") node.sharing = "shared";
    await this.save(node.attributes.id, undefined, node);
  }

  async link(id: Id, place: Place): Promise<void> {
    const linked = await this.edit(id, (node) => {
      node.otherLinks = [...(node.otherLinks ?? []), place];
      node.attributes.links++;
      this.stamp(node);
    });
    await this.setEntry(place, linked, true);
  }

  /** `to` must be free. It becomes the link that the node's attributes name. */
  async move(id: Id, from: Place, to: Place): Promise<void> {
    const moved = await this.edit(id, (node) => {
      if (node.otherLinks) node.otherLinks = linksWithout(node, from);
      [node.attributes.parent, node.attributes.name] = to;
      this.stamp(node);
    });
    if (moved.directory && from[0] !== to[0]) this.moves.push([from[0], to[0]]);
    await this.setEntry(from, moved, false);
    await this.setEntry(to, moved, true);
  }

  /** Removes a link, and with the last one the node. A directory must be empty. */
  async unlink(id: Id, place: Place): Promise<void> {
    const before = await this.get(id);
    await this.setEntry(place, before, false);
    const [first, ...others] = linksWithout(before, place);
    if (!first) return this.destroy(before);
    await this.edit(id, (node) => {
      const { attributes } = node;
      if (attributes.conflict?.wanted !== undefined && isSamePlace(placeOf(node), place))
        attributes.conflict = undefined;
      [attributes.parent, attributes.name] = first;
      attributes.links--;
      node.otherLinks = others.length > 0 ? others : undefined;
      node.unlinked = [...(node.unlinked ?? []), place].slice(-MAX_UNLINKED);
      this.stamp(node);
    });
  }

  /** Takes a file out of its group, and puts it into another if one is given, at a free position. Its times stay. */
  async setGroup(id: Id, group?: Id, position?: number): Promise<void> {
    await this.edit(id, (node) => {
      node.attributes.group = group;
      node.groupPosition = position;
    });
  }

  private stamp(node: NodeRecord): void {
    stamp(node.attributes, this.cause.id, this.cause.timeNs);
  }

  private async destroy(node: NodeRecord): Promise<void> {
    const { transaction } = this;
    const { id } = node.attributes;
    if (node.directory) {
      if (node.directory.historyRows > 0) {
        for await (const [key] of scanAll(transaction, HISTORY, groupRange(id))) transaction.delete(HISTORY, key);
      }
      transaction.put(TOMBSTONES, numberKey(id), node);
    }
    await this.save(id, node, undefined);
  }

  private async save(
    id: Id,
    before: NodeRecord | undefined,
    node: NodeRecord | undefined,
    namesOnly = false,
  ): Promise<void> {
    const key = numberKey(id);
    if (!namesOnly) this.edited.add(id);
    if (before && before.attributes.change <= this.state.frozenAt)
      await setNodeAside(this.transaction, key, before, this.cause.change);
    if (before?.content !== node?.content || before?.standIn !== node?.standIn)
      await this.swapVersions(id, before, node);
    if (!this.changed.has(id)) this.changed.set(id, before?.attributes.change ?? 0);
    if (node) {
      const shown = node.standIn ?? node.content;
      if (shown) [node.attributes.version, node.attributes.size] = [shown.version, shown.size];
      node.attributes.change = this.cause.change;
      this.transaction.put(NODES, key, node);
    } else this.transaction.delete(NODES, key);
    if (node?.attributes.conflict) this.transaction.put(CONFLICTS, key, true);
    else if (before?.attributes.conflict) this.transaction.delete(CONFLICTS, key);
    const [left, joined] = [memberKey(before), memberKey(node)];
    if (left && left !== joined) this.transaction.delete(MEMBERS, left);
    if (joined && left !== joined) this.transaction.put(MEMBERS, joined, id);
    this.count(before, node);
  }

  private async swapVersions(id: Id, before: NodeRecord | undefined, node: NodeRecord | undefined): Promise<void> {
    const released = heldVersions(before);
    for (const version of heldVersions(node)) {
      if (released.includes(version)) released.splice(released.indexOf(version), 1);
      else await holdVersion(this.transaction, version, id);
    }
    const governor = before && governorOf(before.attributes);
    for (const version of released) await releaseVersion(this.transaction, version, this.wallMs, governor);
  }

  private count(before: NodeRecord | undefined, node: NodeRecord | undefined): void {
    const added = namesOf(node) - namesOf(before);
    if (added !== 0) this.update({ names: Math.max(0, namesIn(this.state) + added) });
    if (!isRegular((node ?? before)?.attributes.mode ?? 0)) return;
    const files = this.state.files + Number(!before) - Number(!node);
    const usedBytes = this.state.usedBytes + (node?.attributes.size ?? 0) - (before?.attributes.size ?? 0);
    if (!Number.isSafeInteger(usedBytes)) throw new FsError("EFBIG", "the files of one volume add up to at most 8 PB");
    this.update({ files, usedBytes });
  }

  /** Returns the directory. */
  private async setEntry(place: Place, { attributes }: NodeRecord, isPresent: boolean): Promise<NodeRecord> {
    const { transaction, cause } = this;
    const [directory, name] = place;
    if (isPresent && name === SNAPSHOTS_NAME && directory === this.state.root)
      throw new FsError("EEXIST", "in a volume's root, that name is for its snapshots");
    const step = isPresent ? 1 : -1;
    this.mention(place);
    const old = isPresent || this.state.frozenAt === 0 ? undefined : await transaction.get(ENTRIES, entryKey(place));
    if (old && old.change <= this.state.frozenAt)
      await setAside(transaction, PAST_ENTRIES, entryKey(place), [old.change, cause.change, old]);
    if (isPresent) transaction.put(ENTRIES, entryKey(place), { node: attributes.id, change: cause.change });
    else transaction.delete(ENTRIES, entryKey(place));

    const state = { ...((await this.get(directory)).directory ?? EMPTY_DIRECTORY) };
    state.entries += step;
    const historyKey = numberKey(directory) + numberKey(cause.change) + name;
    if (!transaction.has(HISTORY, historyKey)) state.historyRows++;
    transaction.put(HISTORY, historyKey, true);
    if (state.historyRows > HISTORY_ROWS + state.entries / 4) {
      for (const [key] of await transaction.scan(HISTORY, groupRange(directory), HISTORY_TRIM_ROWS)) {
        transaction.delete(HISTORY, key);
        state.historyRows--;
        state.historyFrom = parseNumberKey(key.slice(NUMBER_CHARACTERS, 2 * NUMBER_CHARACTERS));
      }
    }
    const enter = (node: NodeRecord): void => {
      node.directory = state;
      if (isDirectory(attributes.mode)) node.attributes.links += step;
      stamp(node.attributes, cause.id, cause.timeNs, cause.timeNs);
    };
    return this.edit(directory, enter, true);
  }
}

function linksWithout(node: NodeRecord, place: Place): Place[] {
  return [placeOf(node), ...(node.otherLinks ?? [])].filter((link) => !isSamePlace(link, place));
}
