/**
 * A volume's metadata as a snapshot shows it, under the snapshot's own identifiers. It takes no turn with writers, so any
 * server can read it: a row is set aside in the commit that changes it, and is looked for in the present first and in the
 * past second.
 */
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import { groupRange, type KeyRange, keyAfter, type Table, type View } from "../ledger/view.js";
import {
  ENTRIES,
  type EntryRecord,
  NODES,
  type NodeRecord,
  PAST_ENTRIES,
  PAST_NODES,
  type SnapshotRecord,
  STATE,
  TOMBSTONES,
} from "../tables.js";
import { getNode, NUMBER_CHARACTERS } from "../updates/tree.js";
import { valueAt } from "./past.js";
import { Renumbering } from "./renumbering.js";

export class FrozenView implements View {
  readonly ids: Renumbering;

  constructor(
    readonly live: View,
    readonly snapshot: SnapshotRecord,
  ) {
    this.ids = new Renumbering(snapshot);
  }

  get<Value>(table: Table<Value>, key: string): Promise<Value | undefined> {
    return this.row(table, key) as Promise<Value | undefined>;
  }

  scan<Value>(table: Table<Value>, range: KeyRange, limit: number): Promise<[string, Value][]> {
    if (table !== ENTRIES) return this.live.scan(table, range, limit);
    return this.entries(range.from, limit) as Promise<[string, Value][]>;
  }

  private async row(table: Table<unknown>, key: string): Promise<unknown> {
    const { live, snapshot } = this;
    if (table === STATE) return { change: snapshot.change, usedBytes: snapshot.bytes };
    if (table !== NODES && table !== TOMBSTONES && table !== ENTRIES) return live.get(table, key);
    const id = this.ids.original(parseNumberKey(key.slice(0, NUMBER_CHARACTERS)));
    if (table === NODES) return this.renumbered(await this.node(id));
    if (table === TOMBSTONES) return this.renumbered(await live.get(TOMBSTONES, numberKey(id)));
    const stored = numberKey(id) + key.slice(NUMBER_CHARACTERS);
    const now = await live.get(ENTRIES, stored);
    const entry =
      now && now.change <= snapshot.change ? now : valueAt(await live.get(PAST_ENTRIES, stored), snapshot.change);
    return entry && { ...entry, node: this.ids.frozen(entry.node) };
  }

  private async node(id: Id): Promise<NodeRecord | undefined> {
    const { change } = this.snapshot;
    const now = await getNode(this.live, id);
    return now && now.attributes.change <= change
      ? now
      : valueAt(await this.live.get(PAST_NODES, numberKey(id)), change);
  }

  /** Mount points are empty directories here, and there are no groups or conflicts. */
  private renumbered(node: NodeRecord | undefined): NodeRecord | undefined {
    if (!node) return undefined;
    const { ids } = this;
    const { mount, group, conflict, governor, ...kept } = node.attributes;
    const attributes = {
      ...kept,
      id: ids.frozen(kept.id),
      parent: ids.frozen(kept.parent),
      volume: this.snapshot.volume,
    };
    return {
      ...node,
      attributes: governor === undefined ? attributes : { ...attributes, governor: ids.frozen(governor) },
      otherLinks: node.otherLinks?.map(([directory, name]) => [ids.frozen(directory), name]),
      directory: node.directory && { ...node.directory, historyFrom: Number.MAX_SAFE_INTEGER },
    };
  }

  private async entries(start: string, limit: number): Promise<[string, EntryRecord][]> {
    const { change } = this.snapshot;
    const prefix = start.slice(0, NUMBER_CHARACTERS);
    const found: [string, EntryRecord][] = [];
    let range = groupRange(this.ids.original(parseNumberKey(prefix)), start.slice(NUMBER_CHARACTERS));
    while (found.length < limit && range.from < range.to) {
      const now = await this.live.scan(ENTRIES, range, limit);
      const past = await this.live.scan(PAST_ENTRIES, range, limit);
      // Both tables are known only as far as the shorter of two full pages.
      const [end = range.to] = [now[limit - 1], past[limit - 1]]
        .flatMap((row) => (row ? [keyAfter(row[0])] : []))
        .sort();
      const page = new Map(now.filter(([, entry]) => entry.change <= change));
      for (const [key, items] of past) {
        const entry = valueAt(items, change);
        if (entry) page.set(key, entry);
      }
      for (const [key, entry] of [...page].filter(([key]) => key < end).sort(([a], [b]) => (a < b ? -1 : 1)))
        found.push([prefix + key.slice(NUMBER_CHARACTERS), { ...entry, node: this.ids.frozen(entry.node) }]);
      range = { from: end, to: range.to };
    }
    return found.slice(0, limit);
  }
}
