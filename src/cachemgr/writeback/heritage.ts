/**
 * What a version has in common with the committed one in its blob, or else with its head start or what it was copied from. Bytes of a closed version are
 * never overwritten, and a head start notes those that are. So a range that both map to the same place is the same, and its
 * chunks are known without reading it. The server checks the digest of the whole list against its own copy of them.
 */
import { type ChunkRef, MAX_CHUNK_BYTES } from "../../chunks/index.js";
import type { Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_KEPT_RANGES, MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { PatchPiece } from "../../protocol/updates.js";
import type { Contents } from "../contents/blob.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";
import { Extents } from "../contents/extents.js";
import { SentPrefix } from "../contents/sent-prefix.js";

interface Margins {
  /** A shorter stretch is cut and hashed with the changes around it, rather than get a call of its own. */
  readonly minInheritedBytes: number;
  /** Cutting finds its way back to the old boundaries within this much after a change, as a rule. */
  readonly settlingBytes: number;
}

const CACHED: Margins = { minInheritedBytes: 1024 * 1024, settlingBytes: 3 * MAX_CHUNK_BYTES };
/** What is cut has to cross the link first. */
const WITH_GAPS: Margins = { minInheritedBytes: 128 * 1024, settlingBytes: 64 * 1024 };
/** No chunk holds more ranges of this size than a patch may keep. */
const MIN_KEPT_BYTES = MAX_CHUNK_BYTES / MAX_KEPT_RANGES;

/** Consecutive chunks that an earlier version has at the same offset. */
export interface Inherited {
  readonly file: Id;
  readonly version: Id;
  readonly chunks: readonly ChunkRef[];
}

interface Base {
  readonly node: Id;
  readonly version: Id;
  readonly size: number;
  readonly extents: Extents;
}

export class Heritage {
  #base: Base | undefined;

  constructor(
    private readonly cache: ContentCache,
    private readonly index: ChunkIndex,
    private readonly contents: Contents,
  ) {}

  /** From a boundary. Undefined if there is a change soon, or the old chunks are not known. */
  from(offset: number): Inherited | undefined {
    const [start, end] = this.#nextUnchanged(offset, offset + MAX_SPAN_BYTES) ?? [];
    if (!this.#base || start !== offset || end === undefined) return undefined;
    const { node, version, size } = this.#base;
    // The last chunk ended with the file, and not at a boundary.
    const chunks = this.index.between(version, offset, size === this.contents.size ? end : Math.min(end, size - 1));
    return chunks.length > 0 ? { file: node, version, chunks } : undefined;
  }

  /** How many of the next `length` bytes have to be cut before more may be inherited. */
  bytesToCut(offset: number, length: number): number {
    const { minInheritedBytes, settlingBytes } = this.#margins;
    const [start] = this.#nextUnchanged(offset, offset + length + minInheritedBytes) ?? [];
    if (start === undefined || (start === offset && !this.hasGaps)) return length;
    return Math.min(length, start - offset + settlingBytes);
  }

  get hasGaps(): boolean {
    return this.cache.gaps.of(this.contents.blob.id) !== undefined;
  }

  /** The next ranges that will probably have to be cut, about `bytes` in all. */
  *toBeCut(offset: number, bytes: number): Generator<Range> {
    const { minInheritedBytes, settlingBytes } = this.#margins;
    let [from, left] = [offset, bytes];
    for (const [start, end] of this.#unchanged(offset, this.contents.size)) {
      if (start - from >= left) break;
      if (end - start < minInheritedBytes) continue;
      if (start > from) {
        yield [from, start + settlingBytes];
        left -= start + settlingBytes - from;
      }
      from = end;
    }
    if (left > 0) yield [from, from + left];
  }

  /** About how much of all of it has to be cut, and so may have to be sent. */
  get newBytes(): number {
    const { size } = this.contents;
    let bytes = 0;
    for (const [start, end] of this.toBeCut(0, size)) bytes += Math.min(end, size) - start;
    return bytes;
  }

  /** What a chunk of `size` at `offset` can take from the base, if that is worth a patch. */
  keptIn(offset: number, size: number): Pick<PatchPiece, "base" | "kept"> | undefined {
    const kept = [...this.#unchanged(offset, offset + size)]
      .filter(([start, end]) => end - start >= MIN_KEPT_BYTES)
      .map(([start, end]): [number, number] => [start - offset, end - offset]);
    // The server patches only committed versions.
    if (!this.#base || this.#base instanceof SentPrefix || kept.length === 0) return undefined;
    return { base: [this.#base.node, this.#base.version, offset], kept };
  }

  #chooseBase(): Base | undefined {
    const { blob } = this.contents;
    const cached = this.cache.versionIn(blob);
    const origin = this.cache.gaps.of(blob.id)?.origin;
    // A copy may have gone on after a part of it was committed.
    const isCopy = origin && (!cached || (origin.node !== cached.node && origin.size > cached.size));
    if (isCopy) return { ...origin, extents: new Extents([[0, origin.size, 0]]) };
    return cached && !cached.partial ? { ...cached, extents: new Extents(cached.extents) } : blob.sent;
  }

  get #margins(): Margins {
    return this.hasGaps ? WITH_GAPS : CACHED;
  }

  /** The first long stretch within a range. */
  #nextUnchanged(from: number, to: number): readonly [number, number] | undefined {
    const { minInheritedBytes } = this.#margins;
    for (const range of this.#unchanged(from, to)) if (range[1] - range[0] >= minInheritedBytes) return range;
    return undefined;
  }

  /** The base may change from call to call, as earlier stores commit. */
  #unchanged(from: number, to: number): Iterable<readonly [number, number]> {
    const { blob } = this.contents;
    if (!this.#base || this.cache.find(this.#base.version)?.blob !== blob.id) this.#base = this.#chooseBase();
    if (!this.#base) return [];
    const end = Math.min(to, this.contents.size, this.#base.size);
    return this.contents.extents.sameAs(this.#base.extents, from, end);
  }
}
