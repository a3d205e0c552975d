import { freeBlockOf } from "../../platform/memory.js";
import type { Platform } from "../../platform/platform.js";
import { MAX_SMALL_BYTES } from "../../prefetch/kinds.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Contents } from "../../protocol/services.js";
import { Flight } from "../flight.js";
import type { Session } from "../session/session.js";
import { Condition, ignore, type Waiting } from "../waiting.js";
import { Window } from "../window.js";
import { savePeriodMs, unpackArrival } from "./arrival.js";
import { DiskFullError } from "./blob-files.js";
import { type ChunkLists, cutAtLists, runsOf } from "./chunk-lists.js";
import type { ContentCache } from "./content-cache.js";
import { Extents } from "./extents.js";
import type { Gaps } from "./gaps.js";
import type { Space } from "./space.js";
import { Transfers } from "./transfers.js";

/** Backfills take turns, at the lowest priority. For this long after a reader has caught up with one, that is its read-ahead. */
const READER_MS = 1000;

export interface BackfillParts {
  readonly platform: Platform;
  readonly cache: ContentCache;
  readonly space: Space;
}

/** Fetches what one blob lacks: at once where it is needed, and the rest in order. */
export class Backfill {
  /** Its turn may have come. */
  readonly woken = new Condition();
  /** It takes no turn, and so fetches only for readers. */
  isHeld = false;
  readonly #transfers: Transfers;
  /** Where the rest goes on. */
  #cursor = 0;
  #readFrom = 0;
  /** Those that have caught up with it and wait, and when one last did. */
  #readers = 0;
  #readAtMs = Number.NEGATIVE_INFINITY;
  #saveAtMs = 0;
  #isCancelled = false;

  constructor(
    private readonly parts: BackfillParts,
    readonly gaps: Gaps,
    readonly session: Session,
    readonly lists: ChunkLists,
  ) {
    this.#transfers = new Transfers(session, gaps.origin, (reply) => this.#receive(reply));
  }

  /** It is not finished or cancelled, and its blob has not gone. */
  get isOpen(): boolean {
    return !this.#isCancelled && this.parts.cache.gaps.of(this.gaps.blob) === this.gaps;
  }

  /** A program waits for a range until `arrived`, and will probably read on. */
  async follow(start: number, end: number, arrived: Waiting): Promise<void> {
    const hasCaughtUp = start >= this.#readFrom && start <= this.#cursor;
    this.#cursor = hasCaughtUp ? Math.max(this.#cursor, end) : end;
    this.#readFrom = start;
    if (!hasCaughtUp) return arrived;
    this.#transfers.ended(end, this.#cursor, "fetch-data").catch(ignore);
    this.#readers++;
    this.woken.notify();
    try {
      await arrived;
    } finally {
      this.#readers--;
      this.#readAtMs = this.parts.platform.clock.nowMs();
    }
  }

  /** Resolves when the blob has a range. */
  async fetch(start: number, end: number, traffic: Traffic): Promise<void> {
    const spans: Promise<void>[] = [];
    for (const [low, high] of cutAtLists(start, end))
      if (this.gaps.overlap(low, high))
        spans.push(
          this.#fetchWithin(low, high, traffic).catch((error: unknown) =>
            this.#fetchAsCommitted(low, high, traffic, error),
          ),
        );
    await Promise.all(spans);
    if (this.gaps.overlap(start, end)) throw new FsError("EIO", "the bytes that were asked for did not come");
  }

  /** Goes on for as long as it is open and `isWanted`. */
  async run(isWanted: () => boolean, hasTurn: () => boolean): Promise<void> {
    const flight = new Flight(new Window(() => this.#transfers.pace?.windowBytes ?? 1));
    while (!flight.hasFailed && !this.#isOver() && isWanted()) {
      const start = this.gaps.missing.nextMapped(this.#cursor);
      const isAtEnd = start >= this.gaps.origin.size;
      if (flight.isFull || (isAtEnd && !flight.isEmpty)) await flight.landed();
      else if (!this.#isRead && !hasTurn()) await this.woken.changed();
      else if (isAtEnd) this.#cursor = 0;
      else {
        const bytes = this.#partBytes;
        if (!this.parts.space.fitsBackfill(flight.window.bytes + bytes)) throw new DiskFullError();
        this.#cursor = start + bytes;
        flight.start(bytes, () => this.fetch(start, start + bytes, this.#isRead ? "fetch-data" : "prefetch"));
      }
    }
    if (this.isOpen) flight.throwIfFailed();
  }

  letGo(): void {
    this.isHeld = false;
    this.woken.notify();
  }

  cancel(): void {
    this.#isCancelled = true;
    this.#transfers.cancel();
    this.lists.cancel();
  }

  get #partBytes(): number {
    return this.session.link?.pace("down").partBytes ?? MAX_SMALL_BYTES;
  }

  get #isRead(): boolean {
    return this.#readers > 0 || this.parts.platform.clock.nowMs() - this.#readAtMs < READER_MS;
  }

  /** For a range within one list. Whole chunks are asked for, or one would come with each of two neighbouring parts. */
  async #fetchWithin(start: number, end: number, traffic: Traffic): Promise<void> {
    const { chunks } = await this.lists.around(start, traffic);
    const needed = chunks.filter(({ offset, size }) => {
      const to = offset + size;
      return offset < end && to > start && this.gaps.overlap(offset, to) && !this.#transfers.overlap(offset, to);
    });
    for (const run of runsOf(needed, this.#partBytes)) this.#transfers.start(run.start, run.end, traffic);
    await this.#transfers.ended(start, end, traffic);
  }

  /** A copy's source may no longer be read. Once the copy is committed, it has the same bytes itself wherever it was not changed. */
  async #fetchAsCommitted(start: number, end: number, traffic: Traffic, error: unknown): Promise<void> {
    const { platform, cache, space } = this.parts;
    const record = cache.recordOf(this.gaps.blob);
    if (codeOf(error) !== "EACCES" || !record || record.node === this.gaps.origin.node) throw error;
    const { node, version, size, extents } = record;
    for (const [from, to, at] of new Extents(extents).segments(start, end)) {
      if (at !== from || !this.gaps.overlap(from, to)) continue;
      const request = { node, version, offset: from, length: to - from, data: true };
      const reply = await this.session.withLink((link) => link.call("read", request, traffic).reply);
      await unpackArrival(platform.workers, reply, size, {
        data: (offset, _, data) => {
          const part = data.subarray(Math.max(0, from - offset), Math.max(0, to - offset));
          return space.retrying(async () => this.#put(Math.max(from, offset), part));
        },
      });
    }
  }

  async #receive(reply: Contents): Promise<void> {
    const { platform, space } = this.parts;
    await unpackArrival(platform.workers, reply, this.gaps.origin.size, {
      data: (offset, _, data) => space.retrying(async () => this.#put(offset, data)),
    });
    freeBlockOf(reply.data[0]);
  }

  #put(offset: number, data: Buffer): void {
    const { platform, cache } = this.parts;
    const { gaps } = this;
    if (!this.isOpen) return;
    cache.gaps.fill(gaps, data, offset);
    const nowMs = platform.clock.nowMs();
    const isOver = this.#isOver();
    if (!this.isOpen || (!isOver && nowMs < this.#saveAtMs)) return;
    cache.gaps.save(gaps);
    this.#saveAtMs = nowMs + savePeriodMs(gaps.checksums.sums.length);
  }

  /** Ends it, if all has come. A copy keeps its origin until it is committed, since its upload builds on that. */
  #isOver(): boolean {
    const { cache } = this.parts;
    const { blob, missing } = this.gaps;
    if (this.isOpen && missing.count === 0 && cache.recordOf(blob)) cache.closeGaps(this.gaps);
    return !this.isOpen || missing.count === 0;
  }
}
