/** `relay`. */
import type { ReplyOf, RequestOf } from "../../atp/rpc-types.js";
import { type ChunkRef, encodeChunkList, isHole } from "../../chunks/index.js";
import { throwIfAborted } from "../../consistency/server/session.js";
import { deviceOf, type Id } from "../../protocol/ids.js";
import type { ServerService } from "../../protocol/services.js";
import type { Feed } from "../contents/feeds.js";
import { MAX_SPAN_CHUNKS, readSpan } from "../contents/lists.js";
import { getVersion } from "../contents/versions.js";
import type { View } from "../ledger/view.js";
import { type Caller, existingNode } from "./caller.js";

type Relayed = ReplyOf<ServerService["relay"]>;

const NOTHING: Relayed = { list: Buffer.alloc(0), data: [], end: 0, isLast: true };

export async function relay(
  caller: Caller,
  { node, version, position, length }: RequestOf<ServerService["relay"]>,
  signal: AbortSignal,
): Promise<Relayed> {
  const { ledger, vault, outlet } = caller;
  const demandRead = async (view: View): Promise<void> =>
    caller.accessTo(view).demandRead(await existingNode(view, node));
  await ledger.read(demandRead);
  const feed = announcedFeed(caller, node, version);
  if (!feed) return NOTHING;
  const isLast = await feed.reach(position + length, signal);
  throwIfAborted(signal);
  const ranges = feed.between(position, position + length);
  const located = await ledger.read(async (view) => {
    await demandRead(view);
    const record = await getVersion(view, version);
    if (!record?.files.includes(node)) return undefined;
    return vault.locate(view, await chunksBeginningIn(view, record.list, ranges));
  });
  if (!located) return NOTHING;
  return {
    list: encodeChunkList(located),
    data: await vault.load(located, outlet),
    end: ranges.at(-1)?.[1] ?? 0,
    isLast,
  };
}

/** A mark's `unsent` is a closed version, and says that no change of the file's mode or place comes before it. */
function announcedFeed({ consistency, feeds }: Caller, node: Id, version: Id): Feed | undefined {
  if (consistency.marks.get(node, deviceOf(version))?.unsent?.version === version)
    feeds.of(version).announcedFor = node;
  const feed = feeds.find(version);
  return feed?.announcedFor === node ? feed : undefined;
}

async function chunksBeginningIn(view: View, list: number, ranges: readonly [number, number][]): Promise<ChunkRef[]> {
  const found: ChunkRef[] = [];
  for (const [start, end] of ranges) {
    const { offset, chunks } = await readSpan(view, list, start, end);
    for (const chunk of chunks.slice(offset < start ? 1 : 0)) if (!isHole(chunk)) found.push(chunk);
    if (found.length >= MAX_SPAN_CHUNKS) break;
  }
  return found;
}
