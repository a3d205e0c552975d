import type { Call } from "../../atp/index.js";
import {
  type ChunkRef,
  type Deflater,
  dataBytes,
  digestOf,
  ListDigest,
  MAX_CHUNK_BYTES,
  packWhole,
  type RawChunk,
  totalSize,
} from "../../chunks/index.js";
import type { Clock } from "../../platform/clock.js";
import type { WorkerPool } from "../../platform/platform.js";
import { codeOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_INLINE_BYTES, MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Piece } from "../../protocol/updates.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache, Contents } from "../contents/content-cache.js";
import { Matcher, type Matches, NO_MATCHES } from "../contents/matcher.js";
import type { Link } from "../session/link.js";
import { type Settings, travelsWhole } from "../settings.js";
import { Condition, ignore } from "../waiting.js";
import type { Window } from "../window.js";
import { bytesOf, partsOf, piecesOf } from "./pieces.js";
import { Segments } from "./segments.js";

const MIN_SEGMENT_BYTES = 8 * MAX_CHUNK_BYTES;
const LANDING_ROUND_TRIPS = 2;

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

/** What a `store` needs in order to be sent. */
export interface Prepared {
  readonly digest: Buffer;
  readonly inline?: Piece[];
  readonly bytes: number;
}

/** Chunks the contents of one store and, unless they are small enough to travel with it, sends them ahead. */
export class Upload {
  prepared: Prepared | undefined;
  error: unknown;
  /** It has no more parts to send, so the next upload can start without slowing it. */
  isIssued = false;
  /** How much of the contents the server has. */
  sentBytes = 0;
  readonly isInline: boolean;
  /** Resolves when it is prepared, or has failed. */
  readonly ended: Promise<void> | undefined;
  readonly #startedMs: number;
  readonly #segments: Segments;
  readonly #calls = new Set<Call<unknown>>();
  readonly #moved = new Condition();
  #matcher: Matcher | undefined;
  #cancelled = false;
  /** The most that the unanswered parts can take on the link. One that relies on the server's chunks may have to go whole. */
  #openBytes = 0;
  #inlineChunks: readonly ChunkRef[] = [];

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
    private traffic: Traffic,
  ) {
    this.#startedMs = parts.clock.nowMs();
    this.#segments = new Segments(parts.workers, parts.cache, job.contents);
    this.isInline = !Upload.isSentAhead(job.contents.size);
    // Contents may have lain on the disk for days.
    job.contents.blob.checksums.distrust();
    if (parts.index.isWorthIndexing(job.contents.size)) this.ended = this.#run();
    else this.#packAtOnce();
  }

  static isSentAhead(size: number): boolean {
    return size > MAX_INLINE_BYTES;
  }

  /** Its last parts have left or are about to, so the link is free while it waits for their answers. */
  get isLanding(): boolean {
    if (!this.isIssued || this.prepared || this.error) return false;
    return this.#openBytes <= LANDING_ROUND_TRIPS * this.parts.link.pace("up").roundTripBytes;
  }

  raise(traffic: Traffic): void {
    this.traffic = traffic;
    for (const call of this.#calls) call.raise(this.parts.link.priorityOf(traffic));
    this.#moved.notify();
  }

  cancel(): void {
    this.#cancelled = true;
    for (const call of this.#calls) call.cancel();
    this.#moved.notify();
  }

  /** The store has committed, so the chunks that travelled with it are on the server. */
  committed(): void {
    this.parts.link.meter.stored(this.parts.clock.nowMs() - this.#startedMs);
    if (this.#inlineChunks.length > 0) this.#remember(0, this.#inlineChunks);
  }

  async #run(): Promise<void> {
    try {
      this.prepared = await (this.isInline ? this.#pack() : this.#sendAhead());
    } catch (error) {
      this.error ??= error;
    }
    this.#finish();
  }

  #packAtOnce(): void {
    const { cache, settings } = this.parts;
    const data = Buffer.allocUnsafe(this.job.contents.size);
    try {
      cache.read(this.job.contents, data, 0);
      const chunks = packWhole(data, settings().compression);
      this.prepared = this.#inline(chunks, chunks);
    } catch (error) {
      this.error = error;
    }
    this.#finish();
  }

  #finish(): void {
    this.isIssued = true;
    if (this.#cancelled) return;
    if (this.error) this.cancel();
    this.parts.changed();
  }

  async #pack(): Promise<Prepared> {
    const chunks = await this.#split(0, this.job.contents.size);
    return this.#inline(chunks, await this.#pieces(chunks, this.#match(0, chunks)));
  }

  #inline(chunks: readonly ChunkRef[], inline: Piece[]): Prepared {
    this.#inlineChunks = chunks;
    return { digest: digestOf(chunks), inline, bytes: bytesOf(inline) };
  }

  async #sendAhead(): Promise<Prepared> {
    const { link, changed } = this.parts;
    const { version, contents, resume } = this.job;
    const held = resume ? (await this.#await(link.call("uploaded", { version }, this.traffic))).ranges : [];
    const digest = new ListDigest();
    const sending = new Set<Promise<void>>();
    const nextSegment = (offset: number): Promise<RawChunk[]> => {
      const segment = this.#split(
        offset,
        Math.min(MAX_TRANSFER_BYTES, Math.max(MIN_SEGMENT_BYTES, 4 * this.#partBytes)),
      );
      segment.catch(ignore);
      return segment;
    };
    for (let offset = 0, segment = nextSegment(0); offset < contents.size; ) {
      const chunks = await segment;
      const end = offset + totalSize(chunks);
      if (end < contents.size) segment = nextSegment(end);
      digest.add(chunks);
      const puts: Promise<void>[] = [];
      const matches = this.#match(offset, chunks);
      for (const { offset: at, chunks: part, isHeld } of partsOf(offset, chunks, this.#partBytes, matches, held)) {
        if (isHeld) {
          this.#remember(at, part);
          continue;
        }
        while (this.parts.windowOf(this.traffic).isFull && !this.#cancelled)
          await Promise.race([this.parts.windowOf(this.traffic).freed(), this.#moved.changed()]);
        this.#moved.notify();
        this.#check();
        puts.push(
          this.#put(at, part, matches).catch((error: unknown) => {
            this.error ??= error;
          }),
        );
      }
      const sent: Promise<void> = Promise.all(puts).then(() => {
        sending.delete(sent);
        if (!this.error) this.#segments.recycle(chunks);
      });
      sending.add(sent);
      offset = end;
    }
    this.isIssued = true;
    changed();
    await Promise.all(sending);
    this.#check();
    return { digest: digest.finish(), bytes: 0 };
  }

  async #put(offset: number, chunks: readonly RawChunk[], matches: Matches): Promise<void> {
    const { node, version } = this.job;
    const window = this.parts.windowOf(this.traffic);
    let openBytes = 0;
    const reckon = (bytes: number): void => {
      this.#openBytes += bytes - openBytes;
      openBytes = bytes;
      if (this.isLanding) this.parts.changed();
    };
    const send = async (known: Matches): Promise<void> => {
      reckon(dataBytes(chunks));
      // Until the size on the wire is known, the raw size holds its place.
      const placeholder = window.take(dataBytes(chunks));
      let release = placeholder;
      try {
        const pieces = await this.#pieces(chunks, known);
        release = window.take(bytesOf(pieces));
        placeholder();
        this.#check();
        if (!pieces.some((piece) => "file" in piece)) reckon(bytesOf(pieces));
        await this.#await(this.parts.link.call("put", { node, version, offset, pieces }, this.traffic));
      } finally {
        release();
      }
    };
    try {
      await send(matches).catch((error: unknown) => {
        if (codeOf(error) !== "ENODATA") throw error;
        return send(NO_MATCHES);
      });
    } catch (error) {
      if (codeOf(error) === "EIO" && !this.#cancelled) this.#segments.verify(offset, dataBytes(chunks));
      throw error;
    }
    this.#check();
    this.#remember(offset, chunks);
    reckon(0);
  }

  get #partBytes(): number {
    const { link, settings } = this.parts;
    return travelsWhole(settings(), this.job.contents.size) ? MAX_TRANSFER_BYTES : link.pace("up").partBytes;
  }

  #match(offset: number, chunks: readonly RawChunk[]): Matches {
    const { settings, index, link } = this.parts;
    if (!settings().deltas || this.job.plain) return NO_MATCHES;
    this.#matcher ??= new Matcher(index, this.job.contents.size);
    return this.#matcher.match(offset, chunks, link.pace("up").isFast);
  }

  #pieces(chunks: readonly RawChunk[], matches: Matches): Promise<Piece[]> {
    const { deflater, link, settings } = this.parts;
    return piecesOf(chunks, matches, async (fresh) =>
      settings().compression
        ? deflater.pack(fresh, () => link.connection.stats())
        : fresh.map(({ hash, size, data }) => ({ hash, size, data })),
    );
  }

  #remember(offset: number, chunks: readonly ChunkRef[]): void {
    const { node, version, contents } = this.job;
    const { link, index } = this.parts;
    const bytes = totalSize(chunks);
    this.sentBytes += bytes;
    link.meter.storedBytes += bytes;
    if (index.isWorthIndexing(contents.size))
      index.add({ node, version, size: contents.size }, offset, chunks, link.pace("up").isFast);
  }

  async #split(offset: number, length: number): Promise<RawChunk[]> {
    this.#check();
    return this.#segments.next(offset, length);
  }

  async #await<Reply>(call: Call<Reply>): Promise<Reply> {
    this.#calls.add(call);
    try {
      return await call.reply;
    } finally {
      this.#calls.delete(call);
    }
  }

  #check(): void {
    if (this.error) throw this.error;
    if (this.#cancelled) throw new Error("the upload was cancelled");
  }
}
