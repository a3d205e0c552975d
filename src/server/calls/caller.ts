import { type BatchOrder, type Consistency, type Session, Visit } from "../../consistency/server/index.js";
import type { Platform } from "../../platform/platform.js";
import { FsError } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Vault } from "../contents/vault.js";
import type { Devices } from "../devices.js";
import type { Ledger } from "../ledger/ledger.js";
import type { View } from "../ledger/view.js";
import type { NodeRecord } from "../tables.js";
import { getNode } from "../updates/tree.js";

/** What all sessions share. */
export interface Services {
  readonly platform: Platform;
  readonly ledger: Ledger;
  readonly vault: Vault;
  readonly devices: Devices;
  readonly consistency: Consistency;
}

/** The session that a call came from, and all that its handler may use. */
export interface Caller extends Services {
  readonly session: Session;
  readonly batches: BatchOrder;
}

/** Committed nodes that a call is about to show, and how to answer with them. */
export interface Showing<Reply> {
  readonly nodes: readonly Id[];
  answer(visit: Visit): Reply;
}

/**
 * Reads and grants in one turn of the ledger. If another client may hold something newer, it waits for that outside the
 * turn, and reads again. `first` is brought up to date before anything is read.
 */
export async function show<Reply>(
  { consistency, session, ledger }: Caller,
  options: { readonly first: readonly Id[]; readonly contents: boolean; readonly signal: AbortSignal },
  read: (view: View) => Promise<Showing<Reply>>,
): Promise<Reply> {
  const visit = new Visit(consistency, session, options.signal, options.contents);
  for (let awaited = options.first; ; ) {
    if (visit.mustWait(awaited)) await visit.prepare(awaited);
    const result = await ledger.read(async (view): Promise<{ reply: Reply } | { awaited: readonly Id[] }> => {
      const { nodes, answer } = await read(view);
      return visit.mustWait(nodes) ? { awaited: nodes } : { reply: answer(visit) };
    });
    if ("reply" in result) return result.reply;
    awaited = result.awaited;
  }
}

export async function existingNode(view: View, id: Id): Promise<NodeRecord> {
  const node = await getNode(view, id);
  if (!node) throw new FsError("ESTALE", `node ${id} does not exist`);
  return node;
}
