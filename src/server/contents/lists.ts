/** Chunk lists, in rows that never overlap. A list that is being uploaded may have gaps. */
import { type ChunkRef, countChunks, decodeChunkList, MIN_CHUNK_BYTES } from "../../chunks/index.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import { groupRange, scanAll, type View } from "../ledger/view.js";
import { LISTS } from "../tables.js";
import { twinKey } from "./twins.js";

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

/** One chunk, or a whole row of a list that is long enough to be copied as a twin. */
export type Run = ChunkRef | { readonly size: number; readonly row: Buffer; readonly key: string };

export function chunksOf(run: Run): readonly ChunkRef[] {
  return "row" in run ? decodeChunkList(run.row) : [run];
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

/** Exactly a range. Undefined if it has a gap, has too many chunks, or begins or ends inside one. */
export async function readRuns(view: View, list: number, from: number, to: number): Promise<Run[] | undefined> {
  const runs: Run[] = [];
  let [next, count] = [from, 0];
  for await (const { start, end, chunks: row } of rowsOf(view, list, from, to)) {
    count += countChunks(row);
    if (start > next || count > MAX_SPAN_CHUNKS + 2 * ROW_CHUNKS) return undefined;
    const key = start === next && end <= to ? twinKey(row) : undefined;
    if (key) {
      runs.push({ size: end - start, row, key });
      next = end;
      continue;
    }
    let position = start;
    for (const chunk of decodeChunkList(row)) {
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
