import { type ChunkRef, decodeChunkList, isHole, ListDigest, totalSize } from "../../chunks/index.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { WorkerPool } from "../../platform/platform.js";
import type { Id } from "../../protocol/ids.js";
import { chunkKey, PackTally } from "../contents/chunk-index.js";
import { findDamaged } from "../contents/chunk-reader.js";
import { rowsOf } from "../contents/lists.js";
import { isCommitted } from "../contents/versions.js";
import { EVERYTHING, scanAll, type Table, type View } from "../ledger/view.js";
import type { ChunkStore } from "../stores/chunk-store.js";
import {
  CHUNKS,
  type ChunkRecord,
  COMMON_ROWS,
  DEFERRED,
  DROPPED_LISTS,
  LISTS,
  PACKS,
  RETIRED,
  ROW_USES,
  UPLOADS,
  VERSIONS,
  type VersionRecord,
} from "../tables.js";
import { getNode, NUMBER_CHARACTERS } from "../updates/tree.js";
import { pathOf } from "./check-tree.js";
import type { Findings } from "./findings.js";
import type { Marks } from "./marks.js";

const VERIFY_CHUNKS = 128;
/** References are counted for about this many chunks at a time, in as many passes as that takes. */
const PASS_CHUNKS = 1_000_000;

/** Reads every chunk, and checks the packs' counts. Returns the keys of the damaged, and how many there are in all. */
export async function checkChunks(
  view: View,
  store: ChunkStore,
  workers: WorkerPool,
  findings: Findings,
  marks: Marks,
): Promise<{ damaged: Set<string>; count: number }> {
  const damaged = new Set<string>();
  const tally = new PackTally();
  let count = 0;
  let waiting: [string, ChunkRecord][] = [];
  const verify = async (): Promise<void> => {
    const stored = await store.read(waiting.map(([, record]) => record));
    const chunks = waiting.map(([key, { size }], index) => ({
      hash: Buffer.from(key, "base64url"),
      size,
      data: stored[index] ?? Buffer.alloc(0),
    }));
    for (const chunk of await findDamaged(workers, chunks)) {
      damaged.add(chunkKey(chunk));
      findings.problem(`chunk ${chunk.hash.toString("hex")} is damaged or missing`);
    }
    await marks.update(waiting, damaged);
    waiting = [];
  };
  for await (const [key, record] of scanAll(view, CHUNKS, EVERYTHING)) {
    findings.count("chunks");
    count++;
    tally.add(record, 1);
    if (waiting.push([key, record]) === VERIFY_CHUNKS) await verify();
  }
  await verify();

  const packs = new Set((await store.list()).map(({ pack }) => pack));
  const used = new Set(tally.live.keys());
  for (const table of [PACKS, DEFERRED])
    for await (const [key] of scanAll(view, table, EVERYTHING)) used.add(parseNumberKey(key));
  for (const pack of used) {
    const name = `pack ${pack.toString(16)}`;
    const recorded = async (table: Table<number>): Promise<number> => (await view.get(table, numberKey(pack))) ?? 0;
    findings.count("packs");
    if (!packs.has(pack)) findings.problem(`${name} is missing`);
    findings.expectCount(`live bytes of ${name}`, await recorded(PACKS), tally.live.get(pack) ?? 0);
    findings.expectCount(`deferred bytes of ${name}`, await recorded(DEFERRED), tally.deferred.get(pack) ?? 0);
  }
  return { damaged, count };
}

/** Checks that each version is whole, and is either held or on its way to being reclaimed. */
export async function checkVersions(
  view: View,
  holders: ReadonlyMap<Id, number>,
  damaged: ReadonlySet<string>,
  findings: Findings,
): Promise<void> {
  const retired = new Set<Id>();
  const lists = new Set<number>();
  for await (const [key] of scanAll(view, RETIRED, EVERYTHING))
    retired.add(parseNumberKey(key.slice(NUMBER_CHARACTERS)));
  for await (const [key] of scanAll(view, DROPPED_LISTS, EVERYTHING)) lists.add(parseNumberKey(key));
  for await (const [key, record] of scanAll(view, VERSIONS, EVERYTHING)) {
    findings.count("versions");
    const id = parseNumberKey(key);
    if (lists.has(record.list)) findings.problem(`the chunk list of version ${id} is not its own`);
    lists.add(record.list);
    findings.expectCount(`holders of version ${id}`, record.holders, holders.get(id) ?? 0);
    const isQueued = isCommitted(record) ? retired.has(id) : (await view.get(UPLOADS, key)) !== undefined;
    if (isQueued !== (record.holders === 0)) findings.problem(`version ${id} would be reclaimed wrongly, or never`);
    if (isCommitted(record)) await checkList(view, id, record, damaged, findings);
  }
  for await (const [key] of scanAll(view, LISTS, EVERYTHING)) {
    const list = parseNumberKey(key.slice(0, NUMBER_CHARACTERS));
    if (!lists.has(list)) findings.problem(`chunk list ${list} belongs to no version`);
    lists.add(list);
  }
}

async function checkList(
  view: View,
  id: Id,
  record: VersionRecord,
  damaged: ReadonlySet<string>,
  findings: Findings,
): Promise<void> {
  const hash = new ListDigest();
  let size = 0;
  let isWhole = true;
  for await (const row of rowsOf(view, record.list)) {
    const chunks = decodeChunkList(row.chunks);
    isWhole &&= row.start === size && row.end === size + totalSize(chunks);
    isWhole &&= damaged.size === 0 || !chunks.some((chunk) => damaged.has(chunkKey(chunk)));
    hash.addEncoded(row.chunks);
    size = row.end;
  }
  isWhole &&= size === record.size;
  const digest = hash.finish();
  if (!isWhole && record.holders === 0) findings.problem(`version ${id}, which has been replaced, is damaged`);
  for (const file of record.files) {
    const node = await getNode(view, file);
    const held = [node?.content, node?.standIn].find((content) => content?.version === id);
    if (held && !(isWhole && held.digest.equals(digest))) {
      findings.problem(`the contents of ${await pathOf(view, file)} are damaged`);
    }
  }
}

/** Each row whose chunks' references count it. */
async function* countedRows(view: View): AsyncGenerator<Buffer> {
  for await (const [, [, chunks]] of scanAll(view, LISTS, EVERYTHING)) if (typeof chunks !== "string") yield chunks;
  for await (const [, chunks] of scanAll(view, COMMON_ROWS, EVERYTHING)) yield chunks;
}

async function checkCommonRows(view: View, findings: Findings): Promise<void> {
  const uses = new Map<string, number>();
  for await (const [, [, key]] of scanAll(view, LISTS, EVERYTHING))
    if (typeof key === "string") uses.set(key, (uses.get(key) ?? 0) + 1);
  for await (const [key] of scanAll(view, COMMON_ROWS, EVERYTHING)) {
    findings.expectCount(`uses of common row ${key}`, (await view.get(ROW_USES, key)) ?? 0, uses.get(key) ?? 0);
    if (!uses.delete(key)) findings.problem(`common row ${key} belongs to no list`);
  }
  for (const key of uses.keys()) findings.problem(`common row ${key} is in use and not stored`);
}

export async function checkReferences(view: View, chunkCount: number, findings: Findings): Promise<void> {
  await checkCommonRows(view, findings);
  const passes = Math.max(1, Math.ceil(chunkCount / PASS_CHUNKS));
  for (let pass = 0; pass < passes; pass++) {
    const isDue = ({ hash }: Pick<ChunkRef, "hash">): boolean =>
      !isHole({ hash }) && hash.readUInt32LE(0) % passes === pass;
    const counts = new Map<string, number>();
    for await (const list of countedRows(view)) {
      for (const key of decodeChunkList(list).filter(isDue).map(chunkKey)) counts.set(key, (counts.get(key) ?? 0) + 1);
    }
    for await (const [key, { references }] of scanAll(view, CHUNKS, EVERYTHING)) {
      const hash = Buffer.from(key, "base64url");
      if (isDue({ hash }))
        findings.expectCount(`uses of chunk ${hash.toString("hex")}`, references, counts.get(key) ?? 0);
      counts.delete(key);
    }
    for (const key of counts.keys()) {
      findings.problem(`chunk ${Buffer.from(key, "base64url").toString("hex")} is in use and not in the index`);
    }
  }
}
