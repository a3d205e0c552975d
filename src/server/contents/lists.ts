/** Chunk lists, in rows that never overlap. A list that is being uploaded may have gaps. */
import { type ChunkRef, decodeChunkList, MIN_CHUNK_BYTES } from "../../chunks/index.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import { groupRange, scanAll, type View } from "../ledger/view.js";
import { LISTS } from "../tables.js";

export const ROW_CHUNKS = 256;
/** The most chunks that one call may list or refer to. Chunks of the usual sizes never reach it. */
export const MAX_SPAN_CHUNKS = Math.ceil((1.5 * MAX_SPAN_BYTES) / MIN_CHUNK_BYTES);

export interface ListRow {
  readonly start: number;
  readonly end: number;
  readonly chunks: Buffer;
}

/** Consecutive chunks. */
export interface Span {
  readonly offset: number;
  readonly chunks: readonly ChunkRef[];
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
  for await (const [key, [start, chunks]] of scanAll(view, LISTS, groupRange(list, numberKey(from + 1)), pageRows)) {
    if (start >= to) return;
    const end = parseNumberKey(key.slice(key.length / 2));
    yield { start, end, chunks };
    if (end >= to) return;
  }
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
