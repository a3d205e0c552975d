import {
  type ChunkRef,
  decodeChunkList,
  encodeChunkList,
  hashChunk,
  isHole,
  namesOf,
  phrasesOf,
  restore,
} from "../../chunks/index.js";
import { inSteps, type Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_PHRASES, MAX_SPAN_BYTES, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Link } from "../session/link.js";
import type { Session } from "../session/session.js";
import { Urgency } from "../session/urgency.js";
import { ignore } from "../waiting.js";
import { type ChunkIndex, type Indexed, keyOf } from "./chunk-index.js";
import { type PlacedChunk, place, runsOf } from "./chunk-lists.js";
import { Extents } from "./extents.js";

const SPANS_AT_ONCE = 16;
/** How far a chunk is looked for from its old offset, beyond what the change in size explains. */
const DRIFT_BYTES = 4 * 1024 * 1024;

/** Consecutive chunks, encoded. */
interface Stretch {
  readonly start: number;
  readonly end: number;
  readonly list: Buffer;
}

/** Finds what a version has in common with an older one in the cache, from an abridged copy of its chunk list. */
export class Comparison {
  /** From the version's offsets to the older one's. */
  readonly kept = new Extents();
  /** All else but the holes. */
  readonly changed = new Extents();
  /** By where each call's span begins. A chunk that lies across two spans is in both. */
  readonly #spans = new Map<number, readonly Stretch[]>();
  readonly #asked = new Map<number, { readonly urgency: Urgency; readonly done: Promise<void> }>();
  #isCancelled = false;

  constructor(
    private readonly session: Session,
    private readonly index: ChunkIndex,
    private readonly target: Indexed,
    private readonly older: { readonly version: Id; readonly size: number },
  ) {}

  /** False if it cannot be had, or if some span has over `maxListBytes` of new entries. */
  async run(traffic: Traffic, maxListBytes?: number): Promise<boolean> {
    let [next, isGoing] = [0, true];
    const work = async (): Promise<void> => {
      while (isGoing && next < this.target.size) {
        const start = next;
        next += MAX_SPAN_BYTES;
        await this.#compare(start, traffic, maxListBytes);
        isGoing &&= this.#spans.has(start) && !this.#isCancelled;
      }
    };
    await Promise.all(Array.from({ length: SPANS_AT_ONCE }, work));
    return isGoing;
  }

  /** The chunks that overlap a range within one span, if that has come. */
  between(start: number, end: number): PlacedChunk[] | undefined {
    return this.#spans
      .get(start - (start % MAX_SPAN_BYTES))
      ?.filter((stretch) => stretch.start < end && stretch.end > start)
      .flatMap((stretch) => place(stretch.start, decodeChunkList(stretch.list)))
      .filter(({ offset, size }) => offset < end && offset + size > start);
  }

  /** The changed ranges, in steps. */
  changes(stepBytes: () => number): Generator<Range> {
    const ranges = this.changed.toArray().map(([start, end]): Range => [start, end]);
    return inSteps(ranges, stepBytes);
  }

  /** All of the list, in runs that the index takes, and their offsets. */
  *runs(): Generator<[number, ChunkRef[]]> {
    for (const [, stretches] of [...this.#spans].sort(([a], [b]) => a - b))
      for (const { start, list } of stretches) yield [start, decodeChunkList(list)];
  }

  cancel(): void {
    this.#isCancelled = true;
    for (const { urgency } of this.#asked.values()) urgency.cancel();
  }

  async #compare(start: number, traffic: Traffic, maxListBytes: number | undefined): Promise<void> {
    const asked = this.#asked.get(start);
    asked?.urgency.raise(this.session.link, traffic);
    if (asked) await asked.done;
    if (this.#spans.has(start)) return;
    const urgency = new Urgency(traffic);
    // An older server lacks the call. Any other cause of a failure is met again by the plain download.
    const done = this.session.withLink((link) => this.#ask(link, start, urgency, maxListBytes)).catch(ignore);
    this.#asked.set(start, { urgency, done });
    await done;
  }

  async #ask(link: Link, start: number, urgency: Urgency, maxListBytes: number | undefined): Promise<void> {
    const { node, version, size } = this.target;
    const end = Math.min(size, start + MAX_SPAN_BYTES);
    if (this.#isCancelled) return;
    const old = this.#olderAround(start, end);
    const phrases = runsOf(old, Number.POSITIVE_INFINITY)
      .flatMap(({ chunks }) => phrasesOf(encodeChunkList(chunks)))
      .slice(0, MAX_PHRASES);
    const request = { node, version, offset: start, length: end - start, known: namesOf(phrases), maxListBytes };
    const { abridged } = await urgency.follow(link.call("compare", request, urgency.traffic));
    if (!abridged) return;
    const list = restore(abridged.passages, phrases);
    if (!hashChunk(list).equals(abridged.hash)) return;
    const chunks = place(abridged.offset, decodeChunkList(list));
    const last = chunks.at(-1);
    if (!last || abridged.offset > start || last.offset + last.size < end || last.offset + last.size > size) return;
    this.#sort(chunks, old);
    const stretches = runsOf(chunks, MAX_TRANSFER_BYTES / 2);
    this.#spans.set(
      start,
      stretches.map((run) => ({ start: run.start, end: run.end, list: encodeChunkList(run.chunks) })),
    );
  }

  /** What the index knows of the older version, in order. Its runs may overlap, or have gaps between them. */
  #olderAround(start: number, end: number): PlacedChunk[] {
    const shift = Math.max(-MAX_SPAN_BYTES, Math.min(MAX_SPAN_BYTES, this.older.size - this.target.size));
    const from = Math.max(0, start + Math.min(0, shift) - DRIFT_BYTES - MAX_TRANSFER_BYTES);
    const chunks: PlacedChunk[] = [];
    let next = 0;
    for (const [offset, refs] of this.index.runs(this.older.version, from)) {
      if (offset >= end + Math.max(0, shift) + DRIFT_BYTES) break;
      for (const chunk of place(offset, refs)) {
        if (chunk.offset < next || chunk.offset + chunk.size > this.older.size) continue;
        chunks.push(chunk);
        next = chunk.offset + chunk.size;
      }
    }
    return chunks;
  }

  /** Of a chunk that repeats, the copy that continues a stretch is taken, so that the stretches are few. */
  #sort(chunks: readonly PlacedChunk[], old: readonly PlacedChunk[]): void {
    let places: Map<string, number> | undefined;
    let next = old.findIndex(({ offset }) => offset === chunks[0]?.offset);
    for (const chunk of chunks) {
      const { hash, offset, size } = chunk;
      if (isHole(chunk)) continue;
      let index: number | undefined = next;
      if (!old[next]?.hash.equals(hash)) {
        places ??= new Map(old.map((other, at): [string, number] => [keyOf(other.hash), at]).reverse());
        index = places.get(keyOf(hash));
      }
      const same = index === undefined ? undefined : old[index];
      if (same?.size === size && same.hash.equals(hash)) this.kept.map(offset, offset + size, same.offset);
      else this.changed.map(offset, offset + size, offset);
      next = (index ?? next) + 1;
    }
  }
}
