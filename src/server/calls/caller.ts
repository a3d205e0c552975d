import type { Outlet } from "../../chunks/index.js";
import type { BatchOrder, Consistency, Interest, Session, Visit } from "../../consistency/server/index.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Access } from "../access.js";
import type { ChunkReader } from "../contents/chunk-reader.js";
import type { Feeds } from "../contents/feeds.js";
import type { Unfinished } from "../contents/unfinished.js";
import type { Vault } from "../contents/vault.js";
import type { Devices } from "../devices.js";
import type { Ledger } from "../ledger/ledger.js";
import type { View } from "../ledger/view.js";
import type { NodeRecord } from "../tables.js";
import { getNode } from "../updates/tree.js";
import type { Site } from "../volumes/site.js";

/** What all of a volume's sessions share. */
export interface Services extends Site {
  readonly volume: number;
  /** The name of this opening of the volume. */
  readonly run: string;
  readonly ledger: Ledger;
  readonly vault: Vault;
  readonly devices: Devices;
  readonly unfinished: Unfinished;
  readonly feeds: Feeds;
  readonly consistency: Consistency;
}

export type Visiting = Pick<Visit, "mustWait" | "prepare" | "pullAgain" | "grant" | "serial">;

/** All that the calls need which a read-only volume serves too. */
export interface Reader {
  readonly volume: number;
  readonly ledger: Pick<Ledger, "read">;
  readonly vault: ChunkReader;
  accessTo(view: View): Access;
  visit(signal: AbortSignal, interest: Interest): Visiting;
  /** The link towards the client. */
  outlet(): Outlet;
}

/** The session that a call came from, and all that its handler may use. */
export interface Caller extends Services, Pick<Reader, "accessTo" | "visit" | "outlet"> {
  readonly session: Session;
  readonly batches: BatchOrder;
}

/** Committed nodes that a call is about to show, and how to answer with them. */
export interface Showing<Reply> {
  readonly nodes: readonly Id[];
  /** One of them that shows another file's contents until its own arrive. It may have been renamed since it was pulled. */
  readonly standIn?: Id | undefined;
  answer(visit: Visiting): Reply;
}

/**
 * Reads and grants in one turn of the ledger. If another client may hold something newer, it waits for that outside the
 * turn, and reads again. `first` is brought up to date before anything is read, as far as the user may use it. A node that
 * only a later reading finds has come since the call began, and is not waited for: a busy writer would always have another.
 */
export async function show<Reply>(
  reader: Reader,
  options: Interest & { readonly first: readonly Id[]; readonly signal: AbortSignal },
  read: (view: View, access: Access) => Promise<Showing<Reply>>,
): Promise<Reply> {
  const { ledger } = reader;
  const { first, signal } = options;
  const visit = reader.visit(signal, options);
  let awaited: readonly Id[] | undefined = visit.mustWait(first)
    ? await ledger.read((view) => permitted(view, reader.accessTo(view), options))
    : undefined;
  let found: readonly Id[] | undefined;
  for (;;) {
    if (awaited && visit.mustWait(awaited)) await visit.prepare(awaited);
    const result = await ledger.read(async (view): Promise<{ reply: Reply } | { awaited: readonly Id[] }> => {
      const { nodes, standIn, answer } = await read(view, reader.accessTo(view));
      if (standIn !== undefined) visit.pullAgain(standIn);
      // Until `first` is up to date, what it leads to may be old.
      if (!found && !visit.mustWait(first)) found = nodes;
      const due = found ?? nodes;
      return visit.mustWait(due) ? { awaited: due } : { reply: answer(visit) };
    });
    if ("reply" in result) return result.reply;
    awaited = result.awaited;
  }
}

/** Nobody is made to send a file for a user who may not read it. */
async function permitted(
  view: View,
  access: Access,
  { first, contents }: { readonly first: readonly Id[]; readonly contents: boolean },
): Promise<Id[]> {
  const ids: Id[] = [];
  for await (const [id, node] of nodesOf(view, first))
    if (!node || (await (contents ? access.mayRead(node) : access.sees(node)))) ids.push(id);
  return ids;
}

const NODES_AT_ONCE = 64;

/** Reads several at a time, since each may be a round trip to a database. */
export async function* nodesOf(view: View, ids: readonly Id[]): AsyncGenerator<[Id, NodeRecord | undefined]> {
  for (let start = 0; start < ids.length; start += NODES_AT_ONCE) {
    const some = ids.slice(start, start + NODES_AT_ONCE);
    const nodes = await Promise.all(some.map((id) => getNode(view, id)));
    for (const [index, id] of some.entries()) yield [id, nodes[index]];
  }
}

export async function existingNode(view: View, id: Id): Promise<NodeRecord> {
  const node = await getNode(view, id);
  if (!node) throw new FsError("ESTALE", `node ${id} does not exist`);
  return node;
}
