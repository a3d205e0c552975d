/** `validate`, `lookup`, `list` and `conflicts`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { Right } from "../../protocol/access.js";
import { xattrBytes } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import type { Grant } from "../../protocol/grants.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_MESSAGE_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Listing, ServerService } from "../../protocol/services.js";
import type { Access } from "../access.js";
import { EVERYTHING, groupRange, keyAfter, type View } from "../ledger/view.js";
import { CONFLICTS, HISTORY, type NodeRecord } from "../tables.js";
import { NUMBER_CHARACTERS, nodeAt, pathTo, stateOf } from "../updates/tree.js";
import { stepAhead } from "./ahead.js";
import { type Caller, existingNode, nodesOf, type Reader, show } from "./caller.js";
import { CHANGES, type Directory, pageOf, showing, WHOLE, wholePage } from "./pages.js";
import { carryOut } from "./reading.js";

/** With more changes than this since `since`, the whole listing is sent. */
const MAX_HISTORY_ROWS = 20_000;
const CONFLICTS_PAGE = 100;

export function validate(
  caller: Reader,
  { idSteps, changeSteps, glance }: RequestOf<ServerService["validate"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["validate"]>> {
  if (idSteps.length !== changeSteps.length) throw new FsError("EINVAL", "each node needs one change number");
  const ids = runningSums(idSteps);
  const changes = runningSums(changeSteps);
  return show(caller, { first: ids, contents: false, glance, signal }, async (view, access) => {
    const records: (NodeRecord | "g" | "d")[] = [];
    let bytes = 0;
    for await (const [, node] of nodesOf(view, ids)) {
      const record = node ? ((await access.sees(node)) ? await access.shown(node) : "d") : "g";
      const { xattrs, change } = typeof record === "string" ? {} : record.attributes;
      if (xattrs && change !== changes[records.length]) bytes += xattrBytes(xattrs);
      if (bytes > MAX_MESSAGE_BYTES) throw new FsError("E2BIG", "those nodes' attributes do not fit in one reply");
      records.push(record);
    }
    const asOf = (await stateOf(view, caller.volume)).change;
    return {
      nodes: ids.filter((_, index) => records[index] !== "d"),
      answer: (visit) => {
        const nodes: Grant[] = [];
        const states = records.map((record, index) => {
          if (typeof record === "string") return record;
          const grant = visit.grant(record);
          const isPlain = grant.promise && !grant.unsent && grant.absentWriter === undefined;
          if (isPlain && grant.node.change === changes[index]) return grant.promise === "sole" ? "u" : "s";
          nodes.push(grant);
          return "n";
        });
        return { serial: visit.serial(), asOf, states: states.join(""), nodes };
      },
    };
  });
}

export async function lookup(
  caller: Reader,
  { directory: id, name, listUpTo, aheadBytes = 0 }: RequestOf<ServerService["lookup"]>,
  signal: AbortSignal,
): Promise<ReplyOf<ServerService["lookup"]>> {
  const only = listUpTo === 0 ? name : undefined;
  const { plan, ...reply } = await show(
    caller,
    { first: [id], contents: false, directory: id, name: only, signal },
    async (view, access) => {
      const directory = await existingDirectory(view, access, id);
      const whole =
        !only && directory.directory.entries <= listUpTo ? await wholePage(view, id, "", listUpTo) : undefined;
      const isWhole = whole !== undefined && !whole.hasMore;
      const page = isWhole ? whole : await pageOf(view, [[name, await nodeAt(view, [id, name])]], 1);
      const { nodes, answer } = await showing(view, access, directory, page, !isWhole);
      const ahead = await stepAhead({ view, access, vault: caller.vault }, page, name, aheadBytes);
      return { nodes, answer: (visit) => ahead(visit, answer(visit)) };
    },
  );
  // A program that does want the contents asks for them, and is then told what is wrong.
  const contents = plan && (await carryOut(caller, plan).catch(() => undefined));
  return contents ? { ...reply, contents } : reply;
}

export function list(
  caller: Reader,
  { directory: id, since, cursor, limit, glance }: RequestOf<ServerService["list"]>,
  signal: AbortSignal,
): Promise<Listing> {
  const kind = cursor?.charAt(0);
  if (kind !== undefined && kind !== WHOLE && (kind !== CHANGES || since === undefined)) {
    throw new FsError("EINVAL", "that cursor is not from this listing");
  }
  const after = cursor?.slice(1) ?? "";
  return show(caller, { first: [id], contents: false, directory: id, glance, signal }, async (view, access) => {
    const directory = await existingDirectory(view, access, id);
    const names = since === undefined || kind === WHOLE ? undefined : await changedNames(view, directory, since, !kind);
    if (!names) {
      if (kind === CHANGES) throw new FsError("EAGAIN", "the directory's history has moved on; list it afresh");
      return showing(view, access, directory, await wholePage(view, id, after, limit), false);
    }
    const entries: [Name, Id][] = [];
    for (const name of names.filter((other) => other > after).slice(0, limit + 1)) {
      entries.push([name, await nodeAt(view, [id, name])]);
    }
    return showing(view, access, directory, await pageOf(view, entries, limit), true);
  });
}

export function conflicts(
  caller: Caller,
  { after }: RequestOf<ServerService["conflicts"]>,
): Promise<ReplyOf<ServerService["conflicts"]>> {
  return caller.ledger.read(async (view) => {
    const access = caller.accessTo(view);
    const rows = await view.scan(CONFLICTS, { ...EVERYTHING, from: keyAfter(numberKey(after)) }, CONFLICTS_PAGE);
    const ids = rows.map(([key]) => parseNumberKey(key));
    const found: ReplyOf<ServerService["conflicts"]>["conflicts"] = [];
    for await (const [id, node] of nodesOf(view, ids)) {
      if (!node || !((await access.inDirectory(node.attributes.parent)) & Right.list)) continue;
      found.push({ node: (await access.shown(node)).attributes, path: (await pathTo(view, id)).join("/") });
    }
    return { conflicts: found, next: ids[CONFLICTS_PAGE - 1] };
  });
}

function runningSums(steps: readonly number[]): number[] {
  let sum = 0;
  return steps.map((step) => {
    sum += step;
    if (sum < 0 || !Number.isSafeInteger(sum)) throw new FsError("EINVAL", "the steps add up to a number out of range");
    return sum;
  });
}

async function existingDirectory(view: View, access: Access, id: Id): Promise<Directory> {
  const node = await existingNode(view, id);
  await access.demandIn(node.directory ? id : node.attributes.parent, Right.list);
  if (!node.directory) throw new FsError("ENOTDIR", `node ${id} is not a directory`);
  return { ...node, directory: node.directory };
}

/** In order. Undefined if the history does not reach back so far, or is too long to be worth starting on. */
async function changedNames(
  view: View,
  node: Directory,
  since: number,
  isFirstPage: boolean,
): Promise<Name[] | undefined> {
  const { id, volume } = node.attributes;
  if (since < node.directory.historyFrom || since > (await stateOf(view, volume)).change) return undefined;
  const limit = isFirstPage ? MAX_HISTORY_ROWS : 2 * MAX_HISTORY_ROWS;
  const rows = await view.scan(HISTORY, groupRange(id, numberKey(since + 1)), limit + 1);
  if (rows.length > limit) return undefined;
  return [...new Set(rows.map(([key]) => key.slice(2 * NUMBER_CHARACTERS)))].sort();
}
