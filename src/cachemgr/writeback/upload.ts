import { type ChunkRef, digestOf, packWhole } from "../../chunks/index.js";
import { MAX_INLINE_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Piece } from "../../protocol/updates.js";
import { Chunking, type UploadJob, type UploadParts } from "./chunking.js";
import { bytesOf } from "./pieces.js";
import { Puts } from "./puts.js";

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
  readonly isInline: boolean;
  /** Resolves when it is prepared, or has failed. */
  readonly ended: Promise<void> | undefined;
  readonly #startedMs: number;
  readonly #chunking: Chunking;
  readonly #puts: Puts | undefined;
  #cancelled = false;
  #isFinished = false;
  #inlineChunks: readonly ChunkRef[] = [];

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
    traffic: Traffic,
  ) {
    this.#startedMs = parts.clock.nowMs();
    this.#chunking = new Chunking(parts, job);
    this.isInline = !Upload.isSentAhead(job.contents.size);
    this.#puts = this.isInline ? undefined : new Puts(parts, job, this.#chunking, traffic);
    const { blob, size } = job.contents;
    const gaps = parts.cache.gaps.of(blob.id);
    blob.sent?.stop();
    // Contents may have lain on the disk for days.
    blob.checksums.distrust();
    gaps?.checksums.distrust();
    if (gaps || parts.index.isWorthIndexing(size)) this.ended = this.#run();
    else this.#packAtOnce();
  }

  static isSentAhead(size: number): boolean {
    return size > MAX_INLINE_BYTES;
  }

  /** It has no more parts to send, so the next upload can start without slowing it. */
  get isIssued(): boolean {
    return this.#isFinished || (this.#puts?.areIssued ?? false);
  }

  get awaitsList(): boolean {
    return this.#puts?.awaitsList ?? false;
  }

  /** Its last parts have left or are about to, so the link is free while it waits for their answers. */
  get isLanding(): boolean {
    return !this.#isFinished && (this.#puts?.areLanding ?? false);
  }

  /** How much of the contents the server has. */
  get sentBytes(): number {
    return this.#chunking.sentBytes;
  }

  raise(traffic: Traffic): void {
    this.#puts?.raise(traffic);
  }

  /** A colleague waits for it. */
  pull(): void {
    this.#puts?.pull();
  }

  cancel(): void {
    this.#cancelled = true;
    this.#puts?.cancel();
  }

  /** The store has committed, so the chunks that travelled with it are on the server. */
  committed(): void {
    this.parts.link.meter.stored(this.parts.clock.nowMs() - this.#startedMs);
    if (this.#inlineChunks.length > 0) this.#chunking.arrived(0, this.#inlineChunks);
  }

  async #run(): Promise<void> {
    try {
      this.prepared = this.#puts ? { digest: await this.#puts.send(), bytes: 0 } : await this.#pack();
    } catch (error) {
      this.error = error;
    }
    this.#finish();
  }

  #packAtOnce(): void {
    const { cache, originals, settings } = this.parts;
    const { contents, plain } = this.job;
    const data = Buffer.allocUnsafe(contents.size);
    try {
      cache.read(contents, data, 0);
      const reference = settings().deltas && !plain ? originals.referenceFor(contents, data) : undefined;
      const chunks = packWhole(data, settings().compression && !reference);
      this.prepared = this.#inline(chunks, reference ? [reference] : chunks);
    } catch (error) {
      this.error = error;
    }
    this.#finish();
  }

  #finish(): void {
    this.#isFinished = true;
    if (this.#cancelled) return;
    const { sent } = this.job.contents.blob;
    if (sent && this.parts.link.isOpen) sent.isSpent = true;
    if (this.error) this.cancel();
    this.parts.changed();
  }

  async #pack(): Promise<Prepared> {
    const chunking = this.#chunking;
    const chunks = await chunking.segments.next(0, this.job.contents.size);
    return this.#inline(chunks, await chunking.pieces(chunks, chunking.match(0, chunks)));
  }

  #inline(chunks: readonly ChunkRef[], inline: Piece[]): Prepared {
    this.#inlineChunks = chunks;
    return { digest: digestOf(chunks), inline, bytes: bytesOf(inline) };
  }
}
