/**
 * Sends a large file while a program is still writing it from start to end, if the link has nothing else to carry. The parts go
 * to a version of their own that is never committed, so nobody can see them. The file's store then refers to those that are
 * unchanged, as it would to an earlier version. Nothing depends on them: whatever fails here, the store sends for itself.
 */
import { totalSize } from "../../chunks/index.js";
import { type Clock, sleep } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { Contents } from "../contents/blob.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";
import { SentPrefix } from "../contents/sent-prefix.js";
import type { Log } from "../log/log.js";
import type { View } from "../names/view.js";
import type { Settings } from "../settings.js";
import type { IdSource } from "../store/id-source.js";
import { ignore } from "../waiting.js";
import { Chunking, type UploadParts } from "./chunking.js";
import { Puts } from "./puts.js";
import type { Replacements } from "./replacements.js";

/** A file that is closed sooner would gain little, and may be about to be renamed over one that has most of its bytes. */
const DELAY_MS = 200;
/** Sending beside a faster writer would slow it down. */
const MAX_BYTES_PER_MS = 40 * 1024;
/** A file that is rewritten in more places is a database or an image, and what was sent of it would not last. */
const MAX_EXTENTS = 64;
/** What may come to nothing must not keep a save off the server. */
const MAX_PART_OF_ROOM = 1 / 4;
const [MIN_POLL_MS, MAX_POLL_MS] = [10, 1000];
/** Until a head start ends, the server keeps the outcomes of all of the device's later updates. */
const MAX_IDLE_MS = 10 * 60_000;
const MAX_AGE_MS = 6 * 3_600_000;

export interface HeadStartParts {
  readonly clock: Clock;
  readonly log: Log;
  readonly replacements: Replacements;
  readonly view: View;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly ids: IdSource;
  settings(): Settings;
  /** Undefined without a session. */
  uploadPartsOf(volume: number): UploadParts | undefined;
  freeBytesIn(volume: number): number;
}

export interface WrittenFile {
  readonly id: Id;
  /** It has changes that are still to become a version. */
  readonly isChanged: boolean;
}

export class HeadStart {
  readonly #volume: number;
  readonly #beganMs: number;
  #movedMs: number;
  /** The size at some moment, and whether the writer was too fast before it. */
  #sample: { readonly atMs: number; readonly size: number; readonly isFast: boolean };
  /** It only grows. What a lost session left unanswered is not read again, since the server may have it with older bytes. */
  #offset = 0;
  #puts: Puts | undefined;
  #isStopped = false;

  constructor(
    private readonly parts: HeadStartParts,
    private readonly file: WrittenFile,
    private readonly copy: Contents,
    private readonly closing: AbortSignal,
  ) {
    this.#volume = parts.view.volumeOf(file.id);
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
    while (this.isWriting && !(this.#maySend() && uploadPartsOf(this.#volume))) await this.#pause();
    if (!this.isWriting) return;
    const release = ids.hold();
    const sent = new SentPrefix(this.file.id, ids.next(), () => this.#stop());
    const { version } = sent;
    blob.sent = sent;
    void this.#send(sent).catch(ignore);
    try {
      while (this.#isOfUse && !sent.isSpent) await sleep(clock, MAX_POLL_MS, this.closing);
    } finally {
      this.#stop();
      blob.sent = undefined;
      release();
      if (this.#offset > 0) uploadPartsOf(this.#volume)?.link.call("abandon", { version }, "renew").reply.catch(ignore);
      if (!this.closing.aborted) index.forget(version);
    }
  }

  #stop(): void {
    this.#isStopped = true;
    this.#puts?.cancel();
  }

  /** Through one session after another. */
  async #send(sent: SentPrefix): Promise<void> {
    while (this.isWriting) {
      const parts = this.parts.uploadPartsOf(this.#volume);
      if (parts?.link.isOpen && this.parts.ids.isDurable(sent.version))
        await this.#sendThrough(parts, sent).catch(() => {
          if (parts.link.isOpen) this.#stop();
        });
      else await this.#pause();
    }
  }

  async #sendThrough(shared: UploadParts, sent: SentPrefix): Promise<void> {
    const { node, version } = sent;
    const parts = { ...shared, replacedBy: () => this.parts.replacements.likelyOf(node) };
    const job = { node, version, contents: this.copy, writtenAtNs: 0n, plain: false };
    const chunking = new Chunking(parts, job);
    const puts = new Puts(parts, job, chunking, "prefetch");
    this.#puts = puts;
    // Its own parts are no base for it.
    chunking.disinherit();
    while (this.isWriting && parts.link.isOpen) {
      const [offset, length] = [this.#offset, this.#maySend() ? this.#nextLength(puts.segmentBytes) : 0];
      if (sent.extents.count > MAX_EXTENTS) this.#stop();
      else if (length === 0) await this.#pause();
      else {
        sent.extend(offset, offset + length);
        const chunks = await chunking.segments.next(offset, length);
        this.#offset += totalSize(chunks);
        await puts.sendSegment(offset, chunks);
        this.#movedMs = parts.clock.nowMs();
      }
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
    const { clock, log, freeBytesIn } = this.parts;
    const [atMs, size, last] = [clock.nowMs(), this.copy.size, this.#sample];
    if (atMs - last.atMs >= DELAY_MS)
      this.#sample = { atMs, size, isFast: size - last.size > MAX_BYTES_PER_MS * (atMs - last.atMs) };
    return !this.#sample.isFast && log.bytes === 0 && size < MAX_PART_OF_ROOM * freeBytesIn(this.#volume);
  }

  /** 0 for none yet. More must follow it, since the last chunk of a file ends with it and not at a boundary. */
  #nextLength(segmentBytes: number): number {
    const [{ blob, extents }, offset] = [this.copy, this.#offset];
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
