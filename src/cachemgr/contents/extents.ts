import { firstIndex } from "../../platform/search.js";

/** Bytes `start` to `end` of a file lie in its blob from `at`. */
export type Extent = readonly [start: number, end: number, at: number];

/** A range of a file, and where it lies if it is mapped. */
export type Segment = readonly [start: number, end: number, at: number | undefined];

/** A map from a file's offsets to its blob's: sorted, disjoint, and with neighbours joined. */
export class Extents {
  /** A number stands for one extent of that length at the start of both, as nearly every file in a long log has. */
  #held: Extent[] | number;

  constructor(list: readonly Extent[] = []) {
    const only = list.length === 1 ? list[0] : undefined;
    this.#held = only?.[0] === 0 && only[2] === 0 ? only[1] : list.slice();
  }

  get #list(): readonly Extent[] {
    return typeof this.#held === "number" ? [[0, this.#held, 0]] : this.#held;
  }

  get count(): number {
    return this.#list.length;
  }

  get bytes(): number {
    return this.#list.reduce((sum, [start, end]) => sum + end - start, 0);
  }

  toArray(): Extent[] {
    return this.#list.slice();
  }

  covers(start: number, end: number): boolean {
    return this.segments(start, end).every(([, , at]) => at !== undefined);
  }

  /** Whether all of a range lies at its own offset in the blob. */
  isInPlace(start: number, end: number): boolean {
    const extent = this.#list[this.#firstEndingAfter(start)];
    return extent !== undefined && extent[0] <= start && extent[1] >= end && extent[2] === extent[0];
  }

  /** The first offset from this one on that is mapped. */
  nextMapped(offset: number): number {
    return Math.max(offset, this.#list[this.#firstEndingAfter(offset)]?.[0] ?? Number.POSITIVE_INFINITY);
  }

  /** The whole range, cut wherever its mapping changes. */
  segments(start: number, end: number): Segment[] {
    const segments: Segment[] = [];
    let position = start;
    for (let index = this.#firstEndingAfter(start); position < end; index++) {
      const extent = this.#list[index];
      if (!extent || extent[0] >= end) break;
      if (extent[0] > position) segments.push([position, extent[0], undefined]);
      const from = Math.max(position, extent[0]);
      position = Math.min(end, extent[1]);
      segments.push([from, position, extent[2] + from - extent[0]]);
    }
    if (position < end) segments.push([position, end, undefined]);
    return segments;
  }

  /** The longest stretches of a range that `other` maps to the same place, or leaves unmapped too. */
  *sameAs(other: Extents, start: number, end: number): Generator<readonly [number, number]> {
    let since = start;
    for (let position = start; position < end; ) {
      const [[ownEnd, ownAt], [otherEnd, otherAt]] = [this.#placeOf(position), other.#placeOf(position)];
      const next = Math.min(end, ownEnd, otherEnd);
      if (ownAt !== otherAt) {
        if (since < position) yield [since, position];
        since = next;
      }
      position = next;
    }
    if (since < end) yield [since, end];
  }

  map(start: number, end: number, at: number): void {
    let index = this.#clear(start, end);
    let joined: Extent = [start, end, at];
    let replaced = 0;
    const before = this.#list[index - 1];
    const after = this.#list[index];
    if (before && continues(before, joined)) {
      joined = [before[0], end, before[2]];
      index--;
      replaced++;
    }
    if (after && continues(joined, after)) {
      joined = [joined[0], after[1], joined[2]];
      replaced++;
    }
    this.#splice(index, replaced, joined);
  }

  unmap(start: number, end: number): void {
    this.#clear(start, end);
  }

  truncate(size: number): void {
    this.#clear(size, Number.POSITIVE_INFINITY);
  }

  /** Unmaps a range, and returns the index at which an extent for it belongs. */
  #clear(start: number, end: number): number {
    const first = this.#firstEndingAfter(start);
    let past = first;
    while ((this.#list[past]?.[0] ?? end) < end) past++;
    const head = this.#list[first];
    const tail = this.#list[past - 1];
    if (past === first || !head || !tail) return first;
    const kept: Extent[] = [];
    if (head[0] < start) kept.push([head[0], start, head[2]]);
    const index = first + kept.length;
    if (tail[1] > end) kept.push([end, tail[1], tail[2] + end - tail[0]]);
    this.#splice(first, past - first, ...kept);
    return index;
  }

  #splice(index: number, count: number, ...added: Extent[]): void {
    if (typeof this.#held === "number") this.#held = this.toArray();
    this.#held.splice(index, count, ...added);
  }

  /** Where the mapping next changes, and where the offset lies. */
  #placeOf(offset: number): readonly [end: number, at: number | undefined] {
    const [start = Number.POSITIVE_INFINITY, end = start, at = 0] = this.#list[this.#firstEndingAfter(offset)] ?? [];
    return offset < start ? [start, undefined] : [end, at + offset - start];
  }

  #firstEndingAfter(offset: number): number {
    return firstIndex(this.#list, (extent) => extent[1] > offset);
  }
}

function continues(left: Extent, right: Extent): boolean {
  return left[1] === right[0] && left[2] + left[1] - left[0] === right[2];
}
