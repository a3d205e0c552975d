import {
  type ChunkRef,
  type Deflater,
  type PackedChunk,
  type RawChunk,
  restOf,
  totalSize,
} from "../../chunks/index.js";
import type { Clock } from "../../platform/clock.js";
import type { WorkerPool } from "../../platform/platform.js";
import type { Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { PartPiece, Piece } from "../../protocol/updates.js";
import type { Contents } from "../contents/blob.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";
import { Matcher, type Matches, NO_MATCHES } from "../contents/matcher.js";
import type { Link } from "../session/link.js";
import type { Settings } from "../settings.js";
import { ignore, type Waiting } from "../waiting.js";
import type { Window } from "../window.js";
import { Heritage, type Inherited } from "./heritage.js";
import type { Originals } from "./originals.js";
import { callsOf, piecesOf } from "./pieces.js";
import type { Replaced } from "./replacements.js";
import { Segments } from "./segments.js";

/** A fast link is quicker without patches. But only a transfer shows whether it is still fast, so each begins with some. */
const PATCHES_ON_ANY_LINK = 128;

export interface UploadParts {
  readonly link: Link;
  readonly clock: Clock;
  readonly workers: WorkerPool;
  readonly deflater: Deflater;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly originals: Originals;
  settings(): Settings;
  windowOf(traffic: Traffic): Window;
  replacedBy(node: Id): Replaced | undefined;
  /** Waits for a range that a backfill has yet to bring. */
  filled(contents: Contents, start: number, end: number): Waiting;
  /** The upload has sent its last part, is landing, has become ready or has failed. */
  changed(): void;
}

export interface UploadJob {
  readonly node: Id;
  readonly version: Id;
  readonly contents: Contents;
  readonly writtenAtNs: bigint;
  /** The ranges that an earlier attempt has left on the server, if there may have been one. */
  readonly held?: Promise<readonly Range[]> | undefined;
  /** Send every byte, and rely on nothing that the server is thought to have. */
  readonly plain: boolean;
}

/** The chunks of one upload: which they are, which of them the server has, and what travels for the rest. */
export class Chunking {
  readonly segments: Segments;
  /** How much of the contents the server has. */
  sentBytes = 0;
  #matcher: Matcher | undefined;
  #heritage: Heritage | undefined;
  #patches = 0;
  /** Uploads that were given up, and that the server no longer has. */
  readonly #dropped = new Set<Id>();

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
  ) {
    this.segments = new Segments(parts.workers, parts.cache, job.contents, (start, end) =>
      parts.filled(job.contents, start, end),
    );
    if (this.#usesDeltas) this.#heritage = new Heritage(parts.cache, parts.index, job.contents);
  }

  /** The next chunks, from a boundary: those that the last version has too, or else about `length` bytes of them with their data. */
  async next(offset: number, length: number): Promise<Inherited | RawChunk[]> {
    const { link, filled } = this.parts;
    const heritage = this.#heritage;
    if (heritage?.hasGaps)
      for (const range of heritage.toBeCut(offset, link.pace("down").windowBytes))
        filled(this.job.contents, ...range)?.catch(ignore);
    return heritage?.from(offset) ?? this.segments.next(offset, heritage?.bytesToCut(offset, length) ?? length);
  }

  /** The server may have lost the last version, so nothing more is built on it. */
  disinherit(): void {
    this.#heritage = undefined;
  }

  match(offset: number, chunks: readonly RawChunk[]): Matches {
    const { index, link } = this.parts;
    if (!this.#usesDeltas) return NO_MATCHES;
    this.#matcher ??= new Matcher(index, this.job.contents.size);
    const matches = this.#matcher.match(offset, chunks, link.pace("up").isFast);
    return (chunk) => {
      const place = matches(chunk);
      return place && !this.#dropped.has(place[1]) ? place : undefined;
    };
  }

  /** The server lacks something that these refer to. It drops older uploads first, so the oldest is not referred to again. */
  lacked(pieces: readonly PartPiece[]): void {
    const { index } = this.parts;
    const versions = pieces.flatMap((piece) =>
      "file" in piece && index.isLingering(piece.version) ? piece.version : [],
    );
    if (versions.length === 0) return;
    const oldest = Math.min(...versions);
    this.#dropped.add(oldest);
    index.forget(oldest);
  }

  pieces(chunks: readonly RawChunk[], matches: Matches): Promise<Piece[]> {
    return piecesOf(chunks, matches, (fresh) => this.#pack(fresh));
  }

  /** As `pieces`, with a patch for each chunk that keeps some of the last version's bytes. */
  patched(offset: number, chunks: readonly RawChunk[], matches: Matches): Promise<PartPiece[]> {
    const heritage = this.#heritage;
    const { link } = this.parts;
    const isQuickerWithout = link.pace("up").isFast && this.#patches >= PATCHES_ON_ANY_LINK;
    if (!heritage || !link.takesPatches || isQuickerWithout) return this.pieces(chunks, matches);
    const offsets = new Map<RawChunk, number>();
    let position = offset;
    for (const chunk of chunks) {
      offsets.set(chunk, position);
      position += chunk.size;
    }
    return piecesOf(chunks, matches, async (fresh) => {
      const patches = fresh.map((chunk) => heritage.keptIn(offsets.get(chunk) as number, chunk.size));
      this.#patches += patches.filter(Boolean).length;
      const rests = fresh.map((chunk, index) => {
        const data = patches[index] && restOf(chunk.data, patches[index].kept);
        return data ? { hash: chunk.hash, size: data.length, data } : chunk;
      });
      return (await this.#pack(rests)).map((packed, index) => {
        const { hash, size } = fresh[index] as RawChunk;
        return patches[index] ? { hash, size, ...patches[index], rest: packed.data } : packed;
      });
    });
  }

  /** The server has these chunks. What has moved quickly is indexed thinly. */
  arrived(offset: number, chunks: readonly ChunkRef[], isInherited = false): void {
    const { node, version, contents } = this.job;
    const { link, cache, index } = this.parts;
    const bytes = totalSize(chunks);
    this.sentBytes += bytes;
    link.meter.storedBytes += bytes;
    if (!index.isWorthIndexing(contents.size)) return;
    const isSparse = isInherited || link.pace("up").isFast;
    const isCopied = isInherited && cache.gaps.of(contents.blob.id) && !cache.versionIn(contents.blob);
    for (const [at, run] of callsOf(offset, chunks))
      index.add({ node, version, size: contents.size }, at, run, isSparse, isCopied ? "vacant" : "all");
  }

  async #pack(chunks: readonly RawChunk[]): Promise<PackedChunk[]> {
    const { deflater, link, settings } = this.parts;
    if (settings().compression) return deflater.pack(chunks, () => link.connection.stats());
    return chunks.map(({ hash, size, data }) => ({ hash, size, data }));
  }

  get #usesDeltas(): boolean {
    return this.parts.settings().deltas && !this.job.plain;
  }
}
