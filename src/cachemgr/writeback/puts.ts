import type { Call } from "../../atp/index.js";
import { type ChunkRef, dataBytes, ListDigest, MAX_CHUNK_BYTES, type RawChunk, totalSize } from "../../chunks/index.js";
import type { Range } from "../../prefetch/source.js";
import { codeOf } from "../../protocol/errors.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { PartPiece } from "../../protocol/updates.js";
import { type Matches, NO_MATCHES } from "../contents/matcher.js";
import { travelsWhole } from "../settings.js";
import { Condition, ignore, Mutex } from "../waiting.js";
import { Window } from "../window.js";
import { SHARED_SERIES } from "./batch.js";
import type { Chunking, UploadJob, UploadParts } from "./chunking.js";
import type { Inherited } from "./heritage.js";
import { bytesOf, callsOf, partsOf, reliesOnServer } from "./pieces.js";
import { Predecessor } from "./predecessor.js";

const MIN_SEGMENT_BYTES = 8 * MAX_CHUNK_BYTES;
/** What is pulled may have this many parts on their way although others fill the window, up to twice its size. */
const OWN_PARTS = 4;
const LANDING_ROUND_TRIPS = 2;
/** What unanswered references may span. They cost the link nothing, but their chunks are held in memory. */
const MAX_REFERRED_BYTES = 512 * 1024 * 1024;

/** Sends the contents of one store ahead of it, or those of a head start, in parts. */
export class Puts {
  /** Every part is on its way. */
  areIssued = false;
  /** It leaves the link idle until the chunk list of the version that it replaces has come. */
  awaitsList = false;
  readonly #calls = new Set<Call<unknown>>();
  readonly #moved = new Condition();
  readonly #referred = new Window(() => MAX_REFERRED_BYTES);
  readonly #resending = new Mutex();
  readonly #predecessor: Predecessor;
  readonly #sending = new Set<Promise<void>>();
  #error: unknown;
  #cancelled = false;
  #isPulled = false;
  /** The most that the unanswered parts can take on the link. One that relies on the server's chunks may have to go whole. */
  #openBytes = 0;

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
    private readonly chunking: Chunking,
    private traffic: Traffic,
  ) {
    this.#predecessor = new Predecessor(parts, job, (request) =>
      this.#await(parts.link.call("read", request, this.traffic)),
    );
  }

  get areLanding(): boolean {
    if (!this.areIssued || this.#error) return false;
    return this.#openBytes <= LANDING_ROUND_TRIPS * this.parts.link.pace("up").roundTripBytes;
  }

  get segmentBytes(): number {
    return Math.min(MAX_TRANSFER_BYTES, Math.max(MIN_SEGMENT_BYTES, 4 * this.#partBytes));
  }

  raise(traffic: Traffic): void {
    this.traffic = traffic;
    for (const call of this.#calls) call.raise(this.parts.link.priorityOf(traffic));
    this.#moved.notify();
  }

  pull(): void {
    this.#isPulled = true;
    this.#moved.notify();
  }

  cancel(): void {
    this.#cancelled = true;
    for (const call of this.#calls) call.cancel();
    this.#moved.notify();
  }

  /** Resolves with the digest of the chunk list, once the server has all parts. */
  async send(): Promise<Buffer> {
    const { changed } = this.parts;
    const { contents } = this.job;
    const held = this.job.held ? await this.job.held : [];
    const digest = new ListDigest();
    for (let offset = 0, next = this.#next(0); offset < contents.size; ) {
      const segment = await next;
      const chunks = Array.isArray(segment) ? segment : segment.chunks;
      const end = offset + totalSize(chunks);
      if (end < contents.size) next = this.#next(end);
      digest.add(chunks);
      await this.sendSegment(offset, segment, held);
      offset = end;
    }
    this.areIssued = true;
    changed();
    await Promise.all(this.#sending);
    this.#check();
    return digest.finish();
  }

  /** Resolves when it is on its way. */
  async sendSegment(offset: number, segment: Inherited | RawChunk[], held: readonly Range[] = []): Promise<void> {
    const isRead = Array.isArray(segment);
    const puts = await (isRead ? this.#issue(offset, segment, held) : this.#refer(offset, segment));
    const sent: Promise<void> = Promise.all(puts).then(() => {
      this.#sending.delete(sent);
      if (isRead && !this.#error) this.chunking.segments.recycle(segment);
    });
    this.#sending.add(sent);
  }

  #next(offset: number): Promise<Inherited | RawChunk[]> {
    this.#check();
    const segment = this.chunking.next(offset, this.segmentBytes);
    segment.catch(ignore);
    return segment;
  }

  /** Resolves once the chunks are on their way, with what resolves when they are answered. */
  async #issue(offset: number, chunks: readonly RawChunk[], held: readonly Range[]): Promise<Promise<void>[]> {
    const puts: Promise<void>[] = [];
    const indexed = this.chunking.match(offset, chunks);
    // The index may lead to an older version, which the server has reclaimed.
    const matches: Matches = (chunk) => this.#predecessor.find(chunk) ?? indexed(chunk);
    for (const { offset: at, chunks: part, isHeld } of partsOf(offset, chunks, this.#partBytes, matches, held)) {
      if (isHeld) {
        this.chunking.arrived(at, part);
        continue;
      }
      const list = this.#predecessor.reach(at, at + totalSize(part));
      if (list) await this.#awaitList(list);
      while (!this.#hasRoom && !this.#cancelled) await Promise.race([this.#window.freed(), this.#moved.changed()]);
      this.#moved.notify();
      this.#check();
      puts.push(this.#put(at, part, matches).catch(this.#fail));
    }
    return puts;
  }

  async #awaitList(list: Promise<void>): Promise<void> {
    this.awaitsList = true;
    this.parts.changed();
    await list;
    this.awaitsList = false;
  }

  /** Likewise for chunks that are read only if the server has lost the version that has them. */
  async #refer(offset: number, { file, version, chunks }: Inherited): Promise<Promise<void>[]> {
    const size = totalSize(chunks);
    while (this.#referred.isFull) await this.#referred.freed();
    this.#check();
    const release = this.#referred.take(size);
    this.#reckon(size);
    const put = this.#call(offset, [{ file, version, offset, size }], false).then(
      () => {
        this.#check();
        this.chunking.arrived(offset, chunks, true);
      },
      (error: unknown) => {
        if (codeOf(error) !== "ENODATA") throw error;
        this.chunking.disinherit();
        return this.#resending.run(() => this.#resend(offset, chunks));
      },
    );
    return [put.then(() => this.#reckon(-size), this.#fail).finally(release)];
  }

  async #resend(offset: number, chunks: readonly ChunkRef[]): Promise<void> {
    const puts: Promise<void>[] = [];
    for (const [at, run] of callsOf(offset, chunks)) {
      this.#check();
      puts.push(...(await this.#issue(at, await this.chunking.segments.load(at, run), [])));
    }
    await Promise.all(puts);
  }

  async #put(offset: number, chunks: readonly RawChunk[], matches: Matches): Promise<void> {
    const window = this.#window;
    let openBytes = 0;
    const reckon = (bytes: number): void => {
      const growth = bytes - openBytes;
      openBytes = bytes;
      this.#reckon(growth);
    };
    const send = async (pack: () => Promise<PartPiece[]>): Promise<void> => {
      reckon(dataBytes(chunks));
      // Until the size on the wire is known, the raw size holds its place.
      const placeholder = window.take(dataBytes(chunks));
      let release = placeholder;
      try {
        const pieces = await pack();
        release = window.take(bytesOf(pieces));
        placeholder();
        this.#check();
        if (!pieces.some(reliesOnServer)) reckon(bytesOf(pieces));
        const hasReferences = pieces.some((piece) => "file" in piece);
        await this.#call(offset, pieces, hasReferences).catch((error: unknown) => {
          if (codeOf(error) === "ENODATA") this.chunking.lacked(pieces);
          throw error;
        });
      } finally {
        release();
      }
    };
    const resendWith =
      (fewer: Matches) =>
      (error: unknown): Promise<void> => {
        if (codeOf(error) !== "ENODATA") throw error;
        return send(() => this.chunking.pieces(chunks, fewer));
      };
    try {
      await send(() => this.chunking.patched(offset, chunks, matches))
        .catch((error: unknown) => {
          if (codeOf(error) !== "EPROTO") throw error;
          this.parts.link.takesPatches = false;
          return send(() => this.chunking.pieces(chunks, matches));
        })
        .catch(resendWith(this.#predecessor.find))
        .catch(resendWith(NO_MATCHES));
    } catch (error) {
      if (codeOf(error) === "EIO" && !this.#cancelled) this.chunking.segments.verify(offset, dataBytes(chunks));
      throw error;
    }
    this.#check();
    this.chunking.arrived(offset, chunks);
    reckon(0);
  }

  get #window(): Window {
    return this.parts.windowOf(this.traffic);
  }

  get #hasRoom(): boolean {
    if (!this.#window.isFull) return true;
    if (!this.#isPulled || this.#openBytes >= OWN_PARTS * this.#partBytes) return false;
    return this.#window.bytes < 2 * this.parts.link.pace("up").windowBytes;
  }

  get #partBytes(): number {
    const { link, settings } = this.parts;
    return travelsWhole(settings(), this.job.contents.size) ? MAX_TRANSFER_BYTES : link.pace("up").partBytes;
  }

  #reckon(growthBytes: number): void {
    this.#openBytes += growthBytes;
    if (this.areLanding) this.parts.changed();
  }

  #call(offset: number, pieces: PartPiece[], inHand: boolean): Promise<unknown> {
    const { node, version } = this.job;
    const series = this.traffic !== "store-shared" ? undefined : this.#isPulled ? version : SHARED_SERIES;
    const request = { node, version, offset, pieces, ...(inHand && { inHand }) };
    return this.#await(this.parts.link.call("put", request, this.traffic, series));
  }

  async #await<Reply>(call: Call<Reply>): Promise<Reply> {
    this.#calls.add(call);
    try {
      return await call.reply;
    } finally {
      this.#calls.delete(call);
    }
  }

  readonly #fail = (error: unknown): void => {
    this.#error ??= error;
  };

  #check(): void {
    if (this.#error) throw this.#error;
    if (this.#cancelled) throw new Error("the upload was cancelled");
  }
}
