/**
 * A copy of a version that is not cached. It has a blob of its own, in which all that was copied is a gap, so the source's place in the
 * cache is not touched. Its upload refers to the source's chunks, and as a rule no byte of it is ever fetched.
 */
import { type Clock, sleep } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { Backfill } from "./backfill.js";
import type { Contents } from "./blob.js";
import type { ContentCache } from "./content-cache.js";
import { Extents } from "./extents.js";

/** One that is still unsent after this long is fetched, since until then only the server and this cache together have it. */
const HOLD_MS = 5000;
const [MIN_POLL_MS, MAX_POLL_MS] = [250, 30_000];
/** With more than this fetched or written, the rest follows. */
const MAX_DROPPED_PART = 1 / 8;

export class Copy {
  #end = 0;

  /** `whole` is where all of the source would lie. */
  constructor(
    private readonly cache: ContentCache,
    private readonly backfill: Backfill,
    readonly whole: Contents,
  ) {}

  /** All but the holes, from where it has come to. */
  upTo(end: number): Extents {
    const added = new Extents(this.whole.extents.toArray());
    added.unmap(0, this.#end);
    added.truncate(end);
    return added;
  }

  /** Takes in a range of a version. False unless that continues it. */
  goOn(version: Id, start: number, end: number): boolean {
    const { isOpen, gaps } = this.backfill;
    if (!isOpen || gaps.origin.version !== version || start !== this.#end) return false;
    this.cache.widenGaps(this.whole.blob, gaps, this.upTo(end));
    this.#end = end;
    return true;
  }

  /** Once it is committed and closed it leaves the cache, and is then as cold as its source. */
  async watch(clock: Clock, closing: AbortSignal): Promise<void> {
    const { cache, backfill } = this;
    const { blob, missing } = backfill.gaps;
    try {
      for (let ageMs = 0; backfill.isOpen; ) {
        const pauseMs = Math.min(MAX_POLL_MS, MIN_POLL_MS + ageMs / 4);
        await sleep(clock, pauseMs, closing);
        ageMs += pauseMs;
        if (ageMs >= HOLD_MS) backfill.letGo();
        const record = backfill.isOpen ? cache.recordOf(blob) : undefined;
        if (!record) continue;
        if (missing.bytes <= (1 - MAX_DROPPED_PART) * record.blobBytes) return;
        if (!cache.isPinned(blob)) cache.dropBlob(blob);
      }
    } finally {
      backfill.letGo();
    }
  }
}
