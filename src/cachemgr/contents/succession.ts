/**
 * Turns the cached copy of a large file into a colleague's new version, at a cost that follows the change and not the file's
 * size. The changed chunks come by the usual download. They then go to the end of the older version's blob, as a program's
 * writes would, and the download's own blob is dropped. Until that step the older version stays whole.
 */
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { MAX_SMALL_BYTES } from "../../prefetch/kinds.js";
import type { Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Pace } from "../session/link.js";
import type { Settings } from "../settings.js";
import { ignore, Mutex } from "../waiting.js";
import { Window } from "../window.js";
import type { Contents } from "./blob.js";
import { DamagedBlobError, DiskFullError } from "./blob-files.js";
import type { ChunkIndex } from "./chunk-index.js";
import { LIST_BYTES, type PlacedChunk } from "./chunk-lists.js";
import { Comparison } from "./comparison.js";
import type { CachedVersion, ContentCache } from "./content-cache.js";
import type { Download } from "./download.js";
import { Extents } from "./extents.js";
import type { Space } from "./space.js";
import { WorkingCopy } from "./working-copy.js";

/** A smaller file has a list or two, and is soon copied. */
const MIN_FILE_BYTES = 2 * LIST_BYTES;
/** A reader may want little of the file. This bounds what is fetched for it unasked: of each span's list, and of the changes. */
const MAX_GUESSED_LIST_BYTES = 32 * 1024;
const MAX_GUESSED_BYTES = 1024 * 1024;
const STEP_BYTES = 1024 * 1024;

export interface SuccessionParts {
  readonly platform: Platform;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly space: Space;
  settings(): Settings;
  /** The last one of a file that was wholly cached. */
  olderVersion(node: Id): Id | undefined;
  /** Whether no file is known to have this version any longer, and nothing unsent builds on it or still may. */
  isSuperseded(older: CachedVersion): boolean;
}

export class Succession {
  /** The comparison for a reader, once begun. Lists that are only guessed at can wait for it. */
  comparing: Promise<boolean> | undefined;
  readonly #comparison: Comparison;
  readonly #moving = new Mutex();
  #listsAsked = 0;
  #hasBegun = false;
  #isCancelled = false;

  /** For a download that is just beginning, so that the version which the cache holds is the older one. */
  static of(parts: SuccessionParts, download: Download): Succession | undefined {
    const { node, size } = download.target;
    const held = size > MIN_FILE_BYTES && parts.settings().deltas ? parts.olderVersion(node) : undefined;
    const older = held === undefined ? undefined : parts.cache.find(held);
    return older && parts.cache.isWhole(older) ? new Succession(parts, download, older) : undefined;
  }

  private constructor(
    private readonly parts: SuccessionParts,
    private readonly download: Download,
    private readonly older: CachedVersion,
  ) {
    this.#comparison = new Comparison(download.session, parts.index, download.target, older);
  }

  /**
   * The chunks that overlap a range, if they are known. Otherwise a reader is about to ask for them. One such list costs about
   * as much as comparing a span, so the comparison begins in the background once there has been one for each.
   */
  listOf(start: number, end: number): PlacedChunk[] | undefined {
    const chunks = this.#comparison.between(start, end);
    if (chunks || this.#hasBegun || this.download.isSampled) return chunks;
    if (++this.#listsAsked * MAX_SPAN_BYTES >= this.download.target.size) this.#guess().catch(ignore);
    return undefined;
  }

  /** For a caller that needs all of the file, and fetches it in the usual way if it is still incomplete afterwards. */
  async complete(traffic: Traffic, isWanted?: () => boolean): Promise<void> {
    if (this.#begin() && (await this.#comparison.run(traffic))) await this.#fetchAndMove(traffic, isWanted);
  }

  /** The download is complete. If the older version is still there, it is of little use now. */
  ended(): void {
    if (this.parts.isSuperseded(this.older)) this.parts.cache.retire(this.older.version);
  }

  cancel(): void {
    this.#isCancelled = true;
    this.#comparison.cancel();
  }

  /** Its record as it is now. Undefined if it has gone, or is no longer needed. */
  get #older(): CachedVersion | undefined {
    const older = this.#isCancelled || this.download.isComplete ? undefined : this.parts.cache.find(this.older.version);
    return older?.blob === this.older.blob ? older : undefined;
  }

  get #mayMove(): boolean {
    return this.#older !== undefined && this.parts.isSuperseded(this.older);
  }

  #begin(): boolean {
    const { cache } = this.parts;
    this.#hasBegun = true;
    const older = this.#older;
    if (older && !this.download.isGuess) cache.touch(older);
    return older !== undefined;
  }

  /** If not, a plain download fetches only the damaged parts again. */
  async #isSound(older: CachedVersion): Promise<boolean> {
    const { cache } = this.parts;
    const base = cache.pin(older);
    return cache.isSound(base).finally(() => cache.unpin(base.blob));
  }

  async #guess(): Promise<void> {
    if (this.#begin()) this.comparing = this.#comparison.run("prefetch", MAX_GUESSED_LIST_BYTES);
    if (!(await this.comparing)) return;
    const { bytes } = this.#comparison.changed;
    if (bytes <= MAX_GUESSED_BYTES && this.parts.settings().prefetch !== "off") await this.#fetchAndMove("prefetch");
  }

  async #fetchAndMove(traffic: Traffic, isWanted?: () => boolean): Promise<void> {
    const { kept, changed } = this.#comparison;
    const older = this.#older;
    if (!older || changed.bytes > kept.bytes) return;
    const [isSound] = await Promise.all([this.#isSound(older), this.#fetchChanges(traffic, isWanted)]);
    if (isSound) await this.#moving.run(() => this.#move());
  }

  async #fetchChanges(traffic: Traffic, isWanted: (() => boolean) | undefined): Promise<void> {
    const { download } = this;
    if (!this.parts.space.fits(this.#comparison.changed.bytes, download.isGuess)) return;
    const pace = (): Pace | undefined => download.session.link?.pace("down");
    const window = new Window(() => pace()?.windowBytes ?? 1);
    const errors: unknown[] = [];
    for (const [start, end] of this.#changes(() => 2 * (pace()?.partBytes ?? MAX_SMALL_BYTES))) {
      while (window.isFull) await window.freed();
      if (errors.length > 0 || !this.#older || isWanted?.() === false) break;
      void download
        .fetch(start, end, traffic)
        .catch((error: unknown) => errors.push(error))
        .finally(window.take(end - start));
    }
    while (window.bytes > 0) await window.freed();
    if (errors.length > 0) throw errors[0];
  }

  async #move(): Promise<void> {
    const { cache, index } = this.parts;
    const { download } = this;
    const older = this.#older;
    if (!older || !this.#comparison.changed.toArray().every(([start, end]) => download.has(start, end))) return;
    const [base, arrived] = [cache.pin(older), cache.retain(download.contents)];
    try {
      const kept = this.#keptOf(base);
      if (!kept || !(await this.#build(kept, arrived))) return;
    } catch (error) {
      // The plain download mends the one, and passes through the other.
      if (error instanceof DamagedBlobError || error instanceof DiskFullError) return;
      throw error;
    } finally {
      cache.unpin(base.blob);
      cache.unpin(arrived.blob);
    }
    await index.replace(download.target, this.#comparison.runs());
  }

  /** The new version without its changes, unless a plain copy would serve better. */
  #keptOf({ blob, extents }: Contents): Contents | undefined {
    const { kept, changed } = this.#comparison;
    const contents = { blob, size: this.download.target.size, extents: new Extents() };
    for (const [start, end, old] of kept.toArray())
      for (const [from, to, at] of extents.segments(old, old + end - start))
        if (at !== undefined) contents.extents.map(start + from - old, start + to - old, at);
    if (blob.hasWriter || WorkingCopy.isWorn(contents)) return undefined;
    return this.#mayMove && this.parts.space.fits(changed.bytes, this.download.isGuess) ? contents : undefined;
  }

  /** Adds the changes and completes the download. False if things changed meanwhile. */
  async #build(kept: Contents, arrived: Contents): Promise<boolean> {
    const { platform, cache } = this.parts;
    const copy = new WorkingCopy(cache, kept);
    try {
      let sinceRest = 0;
      for (const [start, end] of this.#changes(() => STEP_BYTES)) {
        const part = Buffer.allocUnsafe(end - start);
        cache.read(arrived, part, start);
        copy.write(part, start);
        sinceRest += part.length;
        if (sinceRest < STEP_BYTES) continue;
        sinceRest = 0;
        await sleep(platform.clock, 0);
        if (!this.#mayMove) return false;
      }
      this.download.completeIn(copy.freeze());
      return true;
    } finally {
      copy.release();
    }
  }

  *#changes(stepBytes: () => number): Generator<Range> {
    for (const [from, to] of this.#comparison.changed.toArray())
      for (let [start, end] = [from, from]; start < to; start = end) {
        end = Math.min(to, start + stepBytes());
        yield [start, end];
      }
  }
}
