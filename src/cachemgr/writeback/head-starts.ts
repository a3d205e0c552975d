/**
 * Sends a large file while a program is still writing it from start to end, if the link has nothing else to carry. The parts go
 * to a version of their own that is never committed, so nobody can see them. The file's store then refers to those that are
 * unchanged, as it would to an earlier version. Nothing depends on them: whatever fails here, the store sends for itself.
 */
import { setMaxListeners } from "node:events";
import { type Clock, sleep } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { Blob, ContentCache, Contents } from "../contents/content-cache.js";
import { SentPrefix } from "../contents/sent-prefix.js";
import type { Log } from "../log/log.js";
import type { Settings } from "../settings.js";
import type { IdSource } from "../store/id-source.js";
import { ignore } from "../waiting.js";
import { Chunking, type UploadParts } from "./chunking.js";
import { MIN_SEGMENT_BYTES, Puts } from "./puts.js";

/** A file that is closed sooner would gain little, and may be about to be renamed over one that has most of its bytes. */
const DELAY_MS = 200;
/** A faster writer is held up by the processor alone. Sending beside it would slow it, and save little of the whole time. */
const MAX_BYTES_PER_MS = 64 * 1024;
const MAX_FILES = 2;
/** A file that is rewritten in more places is a database or an image, and what was sent of it would not last. */
const MAX_EXTENTS = 64;
const [MIN_POLL_MS, MAX_POLL_MS] = [10, 1000];
/** Until a head start ends, the server keeps the outcomes of all of the device's later updates. */
const MAX_IDLE_MS = 10 * 60_000;
const MAX_AGE_MS = 6 * 3_600_000;

export interface HeadStartParts {
  readonly clock: Clock;
  readonly log: Log;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly ids: IdSource;
  settings(): Settings;
  /** Undefined without a session. */
  uploadPartsOf(node: Id): UploadParts | undefined;
}

export interface WrittenFile {
  readonly id: Id;
  /** It has changes that are still to become a version. */
  readonly isChanged: boolean;
}

export class HeadStarts {
  readonly #tried = new WeakSet<Blob>();
  readonly #closing = new AbortController();
  readonly #writing = new Set<HeadStart>();

  constructor(private readonly parts: HeadStartParts) {
    // Each file that is closed at once still waits out its delay.
    setMaxListeners(0, this.#closing.signal);
  }

  /** After each write to a working copy. */
  follow(file: WrittenFile, copy: Contents): void {
    if (copy.size <= MIN_SEGMENT_BYTES || this.#tried.has(copy.blob)) return;
    const { writeback, deltas, headStart } = this.parts.settings();
    if (!headStart || !deltas || writeback !== "asynchronous") return;
    if (copy.blob.recordedBytes > 0 || !copy.extents.isInPlace(0, MIN_SEGMENT_BYTES)) return;
    for (const other of this.#writing) if (!other.isWriting) this.#writing.delete(other);
    if (this.#writing.size >= MAX_FILES) return;
    const start = new HeadStart(this.parts, file, copy, this.#closing.signal);
    this.#tried.add(copy.blob);
    this.#writing.add(start);
    start
      .run()
      .catch(ignore)
      .finally(() => this.#writing.delete(start));
  }

  close(): void {
    this.#closing.abort();
  }
}

class HeadStart {
  readonly #beganMs: number;
  #movedMs: number;
  /** The size at some moment, and whether the writer was too fast before it. */
  #sample: { readonly atMs: number; readonly size: number; readonly isFast: boolean };
  #isStopped = false;

  constructor(
    private readonly parts: HeadStartParts,
    private readonly file: WrittenFile,
    private readonly copy: Contents,
    private readonly closing: AbortSignal,
  ) {
    this.#beganMs = this.#movedMs = parts.clock.nowMs();
    this.#sample = { atMs: this.#beganMs, size: copy.size, isFast: true };
  }

  get isWriting(): boolean {
    return !this.#isStopped && this.file.isChanged && this.copy.blob.hasWriter && this.#isOfUse;
  }

  async run(): Promise<void> {
    const { clock, ids, index, uploadPartsOf } = this.parts;
    const { blob } = this.copy;
    await sleep(clock, DELAY_MS, this.closing);
    while (this.isWriting && !(this.#maySend() && uploadPartsOf(this.file.id))) await this.#pause();
    if (!this.isWriting) return;
    const release = ids.hold();
    const version = ids.next();
    try {
      await this.#send(version).catch(ignore);
      this.#isStopped = true;
      while (blob.sent && this.#isOfUse) await sleep(clock, MAX_POLL_MS, this.closing);
    } finally {
      blob.sent = undefined;
      release();
      if (!this.closing.aborted) index.forget(version);
    }
  }

  async #send(version: Id): Promise<void> {
    const { clock, ids, uploadPartsOf } = this.parts;
    const { copy } = this;
    const parts = uploadPartsOf(this.file.id) as UploadParts;
    const job = { node: this.file.id, version, contents: copy, writtenAtNs: 0n, resume: false, plain: false };
    const chunking = new Chunking(parts, job);
    // Its own parts are no base for it.
    chunking.disinherit();
    const puts = new Puts(parts, job, chunking, "store-unshared");
    const sent = new SentPrefix(job.node, version, () => {
      this.#isStopped = true;
      return puts.stop();
    });
    copy.blob.sent = sent;
    try {
      for (let offset = 0; this.isWriting && sent.extents.count <= MAX_EXTENTS; ) {
        const length = this.#maySend() && ids.isDurable(version) ? this.#lengthAt(offset, puts.segmentBytes) : 0;
        if (length > 0) {
          sent.extend(offset, offset + length);
          offset = await puts.sendSegment(offset, length);
          this.#movedMs = clock.nowMs();
        } else await this.#pause();
      }
    } finally {
      await sent.finish();
    }
  }

  /** Whether a store may yet be sent from the blob, and soon enough. */
  get #isOfUse(): boolean {
    const { blob } = this.copy;
    const nowMs = this.parts.clock.nowMs();
    if (blob.pins === 0 || blob.recordedBytes > 0 || this.closing.aborted) return false;
    return nowMs - this.#beganMs < MAX_AGE_MS && (!blob.hasWriter || nowMs - this.#movedMs < MAX_IDLE_MS);
  }

  #maySend(): boolean {
    const [atMs, size, last] = [this.parts.clock.nowMs(), this.copy.size, this.#sample];
    if (atMs - last.atMs >= DELAY_MS)
      this.#sample = { atMs, size, isFast: size - last.size > MAX_BYTES_PER_MS * (atMs - last.atMs) };
    return !this.#sample.isFast && this.parts.log.bytes === 0;
  }

  /** How much to send next, or 0. More must follow it, since the last chunk of a file ends with it and not at a boundary. */
  #lengthAt(offset: number, segmentBytes: number): number {
    const { blob, extents } = this.copy;
    if (blob.cuts?.isCutting && blob.cuts.end <= offset) return 0;
    const lengths = [segmentBytes, Math.floor(segmentBytes / 4)];
    return lengths.find((length) => extents.isInPlace(offset, offset + length + 1)) ?? 0;
  }

  #pause(): Promise<void> {
    const { clock } = this.parts;
    const idleMs = clock.nowMs() - this.#movedMs;
    return sleep(clock, Math.min(MAX_POLL_MS, Math.max(MIN_POLL_MS, idleMs / 8)), this.closing);
  }
}
