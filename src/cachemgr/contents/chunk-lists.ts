import { type ChunkRef, decodeChunkList } from "../../chunks/index.js";
import { setLatest } from "../../platform/latest.js";
import type { Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Session } from "../session/session.js";
import { Urgency } from "../session/urgency.js";
import type { Matches } from "./matcher.js";

/** The span of one request for a chunk list, which is about 4.5 KB. */
export const LIST_BYTES = 2 * 1024 * 1024;
const MAX_LISTS = 64;

export interface PlacedChunk extends ChunkRef {
  readonly offset: number;
}

export interface ChunkList {
  readonly chunks: readonly PlacedChunk[];
  /** Where the cache may have them already. */
  readonly matches: Matches;
}

/** Where the list that covers `offset` begins. */
export function spanOf(offset: number): number {
  return offset - (offset % LIST_BYTES);
}

/** A range, cut where one list ends and the next begins. */
export function cutAtLists(start: number, end: number): Range[] {
  const ranges: Range[] = [];
  for (let from = spanOf(start); from < end; from += LIST_BYTES)
    ranges.push([Math.max(start, from), Math.min(end, from + LIST_BYTES)]);
  return ranges;
}

/** Chunks that follow each other in a file. */
interface Run {
  readonly start: number;
  end: number;
  readonly chunks: PlacedChunk[];
}

/** A run ends at a gap, or once it has `bytes`. */
export function runsOf(chunks: readonly PlacedChunk[], bytes: number): Run[] {
  const runs: Run[] = [];
  for (const chunk of chunks) {
    const last = runs.at(-1);
    if (last?.end === chunk.offset && last.end - last.start < bytes) {
      last.chunks.push(chunk);
      last.end += chunk.size;
    } else runs.push({ start: chunk.offset, end: chunk.offset + chunk.size, chunks: [chunk] });
  }
  return runs;
}

/** The lists of one version's chunks that have lately been asked for. */
export class ChunkLists {
  readonly #lists = new Map<number, { readonly list: Promise<ChunkList>; readonly urgency: Urgency }>();

  constructor(
    private readonly session: Session,
    private readonly file: { readonly node: Id; readonly version: Id; readonly size: number },
    private readonly match: (offset: number, chunks: readonly ChunkRef[]) => Matches,
    /** The chunks that overlap a range, if they are to be had without asking. */
    private readonly local?: (start: number, end: number) => PlacedChunk[] | undefined,
  ) {}

  get isEmpty(): boolean {
    return this.#lists.size === 0;
  }

  has(offset: number): boolean {
    return this.#lists.has(spanOf(offset));
  }

  around(offset: number, traffic: Traffic): Promise<ChunkList> {
    const span = spanOf(offset);
    const known = this.#lists.get(span);
    known?.urgency.raise(this.session.link, traffic);
    if (known) return known.list;
    const urgency = new Urgency(traffic);
    const list = this.#get(span, urgency);
    list.catch(() => this.#lists.delete(span));
    // Those far behind a reader are not needed again.
    setLatest(this.#lists, span, { list, urgency }, MAX_LISTS);
    return list;
  }

  /** Frees their memory. */
  clear(): void {
    this.#lists.clear();
  }

  cancel(): void {
    for (const { urgency } of this.#lists.values()) urgency.cancel();
  }

  async #get(offset: number, urgency: Urgency): Promise<ChunkList> {
    const { node, version, size } = this.file;
    const request = { node, version, offset, length: Math.min(LIST_BYTES, size - offset), data: false };
    const chunks =
      this.local?.(offset, offset + request.length) ??
      (await this.session.withLink(async (link) => {
        const reply = await urgency.follow(link.call("read", request, urgency.traffic));
        return place(reply.offset, decodeChunkList(reply.list));
      }));
    return { chunks, matches: this.match(chunks[0]?.offset ?? offset, chunks) };
  }
}

export function place(start: number, refs: readonly ChunkRef[]): PlacedChunk[] {
  let position = start;
  return refs.map(({ hash, size }) => {
    position += size;
    return { hash, size, offset: position - size };
  });
}
