/** Pages of a directory, and the listings that show them. */
import { extraBytes } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Listing } from "../../protocol/services.js";
import type { Access } from "../access.js";
import { groupRange, keyAfter, type View } from "../ledger/view.js";
import { type DirectoryState, ENTRIES, type NodeRecord } from "../tables.js";
import { NUMBER_CHARACTERS, stateOf } from "../updates/tree.js";
import { existingNode, nodesOf, type Showing } from "./caller.js";

/** A cursor is one of these letters, for the kind of listing, and then the last name that was sent. */
export const WHOLE = "w";
export const CHANGES = "c";

export type Directory = NodeRecord & { readonly directory: DirectoryState };

export interface Page {
  readonly entries: [Name, Id][];
  readonly nodes: NodeRecord[];
  readonly hasMore: boolean;
  /** What its nodes' extended attributes, targets and access lists take. */
  readonly extraBytes: number;
}

export async function wholePage(view: View, id: Id, after: Name, limit: number): Promise<Page> {
  const rows = await view.scan(ENTRIES, groupRange(id, keyAfter(after)), limit + 1);
  const entries = rows.map(([key, { node }]): [Name, Id] => [key.slice(NUMBER_CHARACTERS), node]);
  return pageOf(view, entries, limit);
}

/** Up to `limit` of the entries, and fewer if their attributes would make the reply too large. */
export async function pageOf(view: View, entries: readonly [Name, Id][], limit: number): Promise<Page> {
  const nodes = new Map<Id, NodeRecord>();
  let count = 0;
  let bytes = 0;
  for await (const [id, found] of nodesOf(
    view,
    entries.slice(0, limit).map(([, id]) => id),
  )) {
    if (bytes > MAX_TRANSFER_BYTES) break;
    count++;
    if (id === NONE) continue;
    const node = found ?? (await existingNode(view, id));
    nodes.set(id, node);
    bytes += extraBytes(node.attributes);
  }
  return {
    entries: entries.slice(0, count),
    nodes: [...nodes.values()],
    hasMore: count < entries.length,
    extraBytes: bytes,
  };
}

export async function showing(
  view: View,
  access: Access,
  directory: Directory,
  page: Page,
  partial: boolean,
): Promise<Showing<Listing>> {
  const asOf = (await stateOf(view, directory.attributes.volume)).change;
  const last = page.hasMore ? page.entries.at(-1) : undefined;
  const shown = await access.shown(directory);
  const nodes: NodeRecord[] = [];
  for (const node of page.nodes) nodes.push(node.attributes.xattrs ? await access.shown(node) : node);
  return {
    nodes: [directory, ...page.nodes].map((node) => node.attributes.id),
    answer: (visit) => ({
      asOf,
      directory: visit.grant(shown),
      entries: page.entries,
      nodes: nodes.map((node) => visit.grant(node)),
      partial,
      ...(last && { cursor: (partial ? CHANGES : WHOLE) + last[0] }),
      serial: visit.serial(),
    }),
  };
}
