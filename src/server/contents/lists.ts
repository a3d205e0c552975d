/** Chunk lists, in rows that never overlap. A list that is being uploaded may have gaps. */
import { type ChunkRef, countChunks, decodeChunkList, MIN_CHUNK_BYTES } from "../../chunks/index.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import { groupRange, type View } from "../ledger/view.js";
import { COMMON_ROWS, LISTS, type StoredRow } from "../tables.js";

export const ROW_CHUNKS = 256;
/** The most chunks that one call may list or refer to. Chunks of the usual sizes never reach it. */
export const MAX_SPAN_CHUNKS = Math.ceil((1.5 * MAX_SPAN_BYTES) / MIN_CHUNK_BYTES);

/** Shorter rows are joined with their neighbours when they are copied, so that lists do not fall into ever more pieces. */
const MIN_COMMON_CHUNKS = 32;

export interface ListRow {
  readonly list: number;
  readonly start: number;
  readonly end: number;
  readonly chunks: Buffer;
  /** Its key, if it is a common row. */
  readonly common: string | undefined;
}

/** Consecutive chunks. */
export interface Span {
  readonly offset: number;
  readonly chunks: readonly ChunkRef[];
}

/** One chunk, or a whole row of a list that is long enough to become common. */
export type Run = ChunkRef | { readonly size: number; readonly row: ListRow };

export function chunksOf(run: Run): readonly ChunkRef[] {
  return "row" in run ? decodeChunkList(run.row.chunks) : [run];
}

export function rowKey(list: number, end: number): string {
  return numberKey(list) + numberKey(end);
}

/** The rows of a list that overlap a range, in order. */
export async function* rowsOf(
  view: View,
  list: number,
  from = 0,
  to: number = Number.POSITIVE_INFINITY,
): AsyncGenerator<ListRow> {
  const pageRows = to - from > MAX_SPAN_BYTES ? 64 : 4;
  for (let next = from; next < to; ) {
    const page = await view.scan(LISTS, groupRange(list, numberKey(next + 1)), pageRows);
    const wanted = page.filter(([, [start]]) => start < to);
    for (const row of await Promise.all(wanted.map(([key, stored]) => rowOf(view, list, key, stored)))) {
      yield row;
      next = row.end;
    }
    if (wanted.length < pageRows) return;
  }
}

/** A common row that is missing has no chunks, which makes it a gap. */
async function rowOf(view: View, list: number, key: string, [start, stored]: StoredRow): Promise<ListRow> {
  const end = parseNumberKey(key.slice(key.length / 2));
  if (typeof stored !== "string") return { list, start, end, chunks: stored, common: undefined };
  return { list, start, end, chunks: (await view.get(COMMON_ROWS, stored)) ?? Buffer.alloc(0), common: stored };
}

/** The chunks that overlap a range, up to the first gap. */
export async function readSpan(view: View, list: number, from: number, to: number): Promise<Span> {
  const chunks: ChunkRef[] = [];
  let offset = from;
  let next: number | undefined;
  for await (const row of rowsOf(view, list, from, to)) {
    if (row.start > (next ?? from)) break;
    next = row.start;
    for (const chunk of decodeChunkList(row.chunks)) {
      if (next >= to || chunks.length === MAX_SPAN_CHUNKS) return { offset, chunks };
      if (next + chunk.size > from) {
        if (chunks.length === 0) offset = next;
        chunks.push(chunk);
      }
      next += chunk.size;
    }
  }
  return { offset, chunks };
}

/** Exactly a range. Undefined if it has a gap, has too many chunks, or begins or ends inside one. */
export async function readRuns(view: View, list: number, from: number, to: number): Promise<Run[] | undefined> {
  const runs: Run[] = [];
  let [next, count] = [from, 0];
  for await (const row of rowsOf(view, list, from, to)) {
    const { start, end, chunks } = row;
    count += countChunks(chunks);
    if (start > next || count > MAX_SPAN_CHUNKS + 2 * ROW_CHUNKS) return undefined;
    if (start === next && end <= to && countChunks(chunks) >= MIN_COMMON_CHUNKS) {
      runs.push({ size: end - start, row });
      next = end;
      continue;
    }
    let position = start;
    for (const chunk of decodeChunkList(chunks)) {
      if (position === next && next < to) {
        runs.push(chunk);
        next += chunk.size;
      }
      position += chunk.size;
    }
  }
  return next === to ? runs : undefined;
}

/** The ranges that a list covers, as start and exclusive end. */
export async function rangesOf(view: View, list: number, from?: number, to?: number): Promise<[number, number][]> {
  const ranges: [number, number][] = [];
  for await (const { start, end } of rowsOf(view, list, from, to)) {
    const last = ranges.at(-1);
    if (last?.[1] === start) last[1] = end;
    else ranges.push([start, end]);
  }
  return ranges;
}
