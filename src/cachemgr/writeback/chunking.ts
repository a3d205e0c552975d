import { type ChunkRef, type Deflater, type RawChunk, totalSize } from "../../chunks/index.js";
import type { Clock } from "../../platform/clock.js";
import type { WorkerPool } from "../../platform/platform.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Piece } from "../../protocol/updates.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache, Contents } from "../contents/content-cache.js";
import { Matcher, type Matches, NO_MATCHES } from "../contents/matcher.js";
import type { Link } from "../session/link.js";
import type { Settings } from "../settings.js";
import type { Window } from "../window.js";
import { Heritage, type Inherited } from "./heritage.js";
import { piecesOf, runsOf } from "./pieces.js";
import { Segments } from "./segments.js";

export interface UploadParts {
  readonly link: Link;
  readonly clock: Clock;
  readonly workers: WorkerPool;
  readonly deflater: Deflater;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  settings(): Settings;
  windowOf(traffic: Traffic): Window;
  /** The upload has sent its last part, is landing, has become ready or has failed. */
  changed(): void;
}

export interface UploadJob {
  readonly node: Id;
  readonly version: Id;
  readonly contents: Contents;
  /** An earlier attempt may have left parts on the server. */
  readonly resume: boolean;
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

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
  ) {
    this.segments = new Segments(parts.workers, parts.cache, job.contents);
  }

  /** The next chunks, from a boundary: those that the last version has too, or else about `length` bytes of them with their data. */
  async next(offset: number, length: number): Promise<Inherited | RawChunk[]> {
    if (!this.#usesDeltas) return this.segments.next(offset, length);
    this.#heritage ??= new Heritage(this.parts.cache, this.parts.index, this.job.contents);
    return this.#heritage.from(offset) ?? this.segments.next(offset, this.#heritage.bytesToCut(offset, length));
  }

  match(offset: number, chunks: readonly RawChunk[]): Matches {
    const { index, link } = this.parts;
    if (!this.#usesDeltas) return NO_MATCHES;
    this.#matcher ??= new Matcher(index, this.job.contents.size);
    return this.#matcher.match(offset, chunks, link.pace("up").isFast);
  }

  pieces(chunks: readonly RawChunk[], matches: Matches): Promise<Piece[]> {
    const { deflater, link, settings } = this.parts;
    return piecesOf(chunks, matches, async (fresh) =>
      settings().compression
        ? deflater.pack(fresh, () => link.connection.stats())
        : fresh.map(({ hash, size, data }) => ({ hash, size, data })),
    );
  }

  /** The server has these chunks. What has moved quickly is indexed thinly. */
  arrived(offset: number, chunks: readonly ChunkRef[], isInherited = false): void {
    const { node, version, contents } = this.job;
    const { link, index } = this.parts;
    const bytes = totalSize(chunks);
    this.sentBytes += bytes;
    link.meter.storedBytes += bytes;
    if (!index.isWorthIndexing(contents.size)) return;
    const isSparse = isInherited || link.pace("up").isFast;
    for (const [at, run] of runsOf(offset, chunks))
      index.add({ node, version, size: contents.size }, at, run, isSparse);
  }

  get #usesDeltas(): boolean {
    return this.parts.settings().deltas && !this.job.plain;
  }
}
