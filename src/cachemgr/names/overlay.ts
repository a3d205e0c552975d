import { type Attributes, stamp } from "../../protocol/attributes.js";
import type { Unsent } from "../../protocol/grants.js";
import { applySetattr, createdNode } from "../../protocol/updates.js";
import { type Entry, isStore, type LogRecord, victimOf, volumeOf } from "../log/entry.js";

const ENTRIES_PER_STAGE = 16;

/** A node as it is after a multiple of `ENTRIES_PER_STAGE` entries. */
interface Stage {
  readonly last: Entry;
  readonly node: Attributes;
  /** The last store among those entries, and its record then. */
  readonly store: readonly [Entry, LogRecord] | undefined;
}

interface Replay {
  readonly committed: Attributes | undefined;
  readonly unsent: Unsent | undefined;
  readonly stages: Stage[];
}

/**
 * Lays a node's log entries over its attributes. A long list is replayed only from the last stage that still holds. Entries
 * join a list at its end, so a stage holds for as long as its last entry has not moved, and its last store has not been restamped.
 */
export class Overlay {
  readonly #replays = new WeakMap<readonly Entry[], Replay>();

  /** `entries` is the list that `Log.ofNode` gives. The caller may change the result. */
  of(committed: Attributes | undefined, unsent: Unsent | undefined, entries: readonly Entry[]): Attributes | undefined {
    const stages = entries.length < ENTRIES_PER_STAGE ? [] : this.#stages(committed, unsent, entries);
    const stage = stages.at(-1);
    const node = stage ? { ...stage.node } : startOf(committed, unsent, entries[0]);
    if (!node) return undefined;
    let store = stage?.store?.[0];
    for (let index = stages.length * ENTRIES_PER_STAGE; index < entries.length; index++) {
      const entry = entries[index] as Entry;
      apply(node, entry);
      if (isStore(entry)) store = entry;
      if ((index + 1) % ENTRIES_PER_STAGE === 0)
        stages.push({ last: entry, node: { ...node }, store: store && [store, store.record] });
    }
    return node;
  }

  #stages(committed: Attributes | undefined, unsent: Unsent | undefined, entries: readonly Entry[]): Stage[] {
    const known = this.#replays.get(entries);
    const stages = known && known.committed === committed && known.unsent === unsent ? known.stages : [];
    if (stages !== known?.stages) this.#replays.set(entries, { committed, unsent, stages });
    const holds = ({ last, store }: Stage): boolean =>
      last === entries[stages.length * ENTRIES_PER_STAGE - 1] && store?.[0].record === store?.[1];
    while (stages.length > 0 && !holds(stages.at(-1) as Stage)) stages.pop();
    return stages;
  }
}

function startOf(
  committed: Attributes | undefined,
  unsent: Unsent | undefined,
  first: Entry | undefined,
): Attributes | undefined {
  const update = first?.record.update;
  const created = !committed && update?.kind === "create" ? createdNode(update, volumeOf(first as Entry)) : undefined;
  const node = committed ? { ...committed } : created;
  return node && unsent ? Object.assign(node, unsent, { mtimeBy: unsent.version }) : node;
}

function apply(node: Attributes, { record: { update, links, governor } }: Entry): void {
  if (update.kind === "create") return;
  if (update.kind === "setattr") applySetattr(node, update);
  else if (update.kind === "store") {
    node.version = update.id;
    node.size = update.size;
    stamp(node, update.id, update.timeNs, update.mtimeNs);
  } else {
    stamp(node, update.id, update.timeNs);
    if (links !== undefined && (update.kind === "link" || victimOf(update) === node.id)) node.links = links;
    if (governor !== undefined && update.node === node.id) node.governor = governor || undefined;
    if (update.kind === "link")
      Object.assign(node, { governor: node.governor ?? node.parent, parent: update.directory, name: update.name });
    if (update.kind === "rename" && update.node === node.id)
      Object.assign(node, { parent: update.toDirectory, name: update.toName, conflict: undefined });
  }
}
