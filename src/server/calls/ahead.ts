/**
 * A program that looks a name up mostly goes on into that directory, or opens that file. What it needs for that comes with the
 * lookup's reply, if it is small. This is a guess, so it waits for no colleague, and goes into no directory that one is using.
 */
import { Right } from "../../protocol/access.js";
import { isRegular } from "../../protocol/attributes.js";
import type { Grant } from "../../protocol/grants.js";
import { NONE } from "../../protocol/ids.js";
import { LISTED_ENTRY_BYTES, MAX_LISTINGS_AHEAD } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Listing } from "../../protocol/services.js";
import type { Access } from "../access.js";
import type { ChunkReader } from "../contents/chunk-reader.js";
import type { View } from "../ledger/view.js";
import type { NodeRecord } from "../tables.js";
import type { Showing, Visiting } from "./caller.js";
import { type Page, showing, wholePage } from "./pages.js";
import { type Plan, planRead } from "./reading.js";

const MAX_LISTED_BYTES = 256 * LISTED_ENTRY_BYTES;

/** One turn of the ledger. */
interface Reading {
  readonly view: View;
  readonly access: Access;
  readonly vault: ChunkReader;
}

/** Adds to a listing that has just been granted. */
type Addition = (visit: Visiting, listing: Listing) => Listing & { below?: Listing[]; plan?: Plan };

export async function stepAhead(reading: Reading, page: Page, name: Name, bytes: number): Promise<Addition> {
  const id = bytes > 0 ? page.entries.find(([other]) => other === name)?.[1] : undefined;
  const node = page.nodes.find(({ attributes }) => attributes.id === id);
  const plan = node && (await planOf(reading, node, bytes));
  const chain = await chainFrom(reading, node, Math.min(bytes, MAX_LISTED_BYTES));
  return (visit, listing) => {
    const grantOf = (from: Listing, wanted: number | undefined): Grant | undefined =>
      from.nodes.find((grant) => grant.node.id === wanted);
    if (plan) return grantOf(listing, id)?.unsent ? listing : { ...listing, plan };
    const below: Listing[] = [];
    for (const { nodes, answer } of chain) {
      if (grantOf(below.at(-1) ?? listing, nodes[0])?.promise !== "sole" || visit.mustWait(nodes)) break;
      below.push(answer(visit));
    }
    return below.length > 0 ? { ...listing, below, serial: visit.serial() } : listing;
  };
}

async function planOf({ view, access, vault }: Reading, node: NodeRecord, bytes: number): Promise<Plan | undefined> {
  const { id, mode, version, size } = node.attributes;
  if (!isRegular(mode) || version === NONE || size === 0 || size > bytes || !(await access.mayRead(node)))
    return undefined;
  return planRead(view, access, vault, id, version, 0, size, true).catch(() => undefined);
}

/**
 * A directory's listing, and those below it for as long as each holds nothing but a subdirectory. It goes no further, since a
 * client that falls silent holds up colleagues' locks on all that it has been promised.
 */
async function chainFrom(
  { view, access }: Reading,
  first: NodeRecord | undefined,
  bytes: number,
): Promise<Showing<Listing>[]> {
  const chain: Showing<Listing>[] = [];
  for (let [node, left] = [first, bytes]; node?.directory && chain.length < MAX_LISTINGS_AHEAD; ) {
    const { attributes, directory } = node;
    left -= directory.entries * LISTED_ENTRY_BYTES;
    if (attributes.mount || left < 0 || !((await access.inDirectory(attributes.id)) & Right.list)) break;
    const page = await wholePage(view, attributes.id, "", directory.entries);
    left -= page.entries.reduce((sum, [name]) => sum + name.length, page.extraBytes);
    if (page.hasMore || left < 0) break;
    chain.push(await showing(view, access, { ...node, directory }, page, false));
    node = page.nodes.length === 1 ? page.nodes[0] : undefined;
  }
  return chain;
}
