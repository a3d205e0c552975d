/**
 * Turns the cached copy of a large file into a colleague's new version, at a cost that follows the change and not the file's
 * size. The changed chunks come by the usual download, and are then grafted on. Until that step the older version stays whole.
 */
import { MAX_SMALL_BYTES } from "../../prefetch/kinds.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_SPAN_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import { Flight } from "../flight.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import { ignore, Mutex, type Waiting } from "../waiting.js";
import { Window } from "../window.js";
import type { ChunkIndex } from "./chunk-index.js";
import { LIST_BYTES, type PlacedChunk } from "./chunk-lists.js";
import { Comparison } from "./comparison.js";
import type { CachedVersion } from "./content-cache.js";
import type { Download } from "./download.js";
import { type GraftParts, graft } from "./graft.js";

const MB = 1024 * 1024;
/** A smaller file has a list or two, and is soon copied. */
const MIN_FILE_BYTES = 2 * LIST_BYTES;
/** A reader may want little of the file. This bounds what is fetched for it unasked: of each span's list, and of the changes. */
const MAX_GUESSED_LIST_BYTES = 32 * 1024;
const MAX_GUESSED_BYTES = MB;
/** A reader that has had this much copied is probably reading it all, and waits for changes of up to this size. */
const COPIED_PART = 1 / 16;
const MAX_AWAITED_BYTES = 256 * 1024;

export interface SuccessionParts extends GraftParts {
  readonly sessions: Sessions;
  readonly index: ChunkIndex;
  settings(): Settings;
  /** Finds out whether a file still exists. */
  lookAgain(node: Id, traffic: Traffic): Promise<void>;
  /** Whether no file is known to have this version any longer, and nothing unsent builds on it or still may. */
  isSuperseded(older: CachedVersion): boolean;
}

export class Succession {
  /** The comparison for a reader, once begun. Lists that are only guessed at can wait for it. */
  comparing: Promise<boolean> | undefined;
  readonly #comparison: Comparison;
  readonly #moving = new Mutex();
  #hurrying: Waiting;
  #hasHurried = false;
  #soundness: Promise<boolean> | undefined;
  #listsAsked = 0;
  #hasBegun = false;
  #isCancelled = false;

  /** For a download that is just beginning, so that the version which the cache holds is the older one. */
  static of(parts: SuccessionParts, download: Download): Succession | undefined {
    const older = download.target.size > MIN_FILE_BYTES && parts.settings().deltas ? download.older : undefined;
    return older && parts.cache.isWhole(older) ? new Succession(parts, download, older) : undefined;
  }

  private constructor(
    private readonly parts: SuccessionParts,
    private readonly download: Download,
    private readonly older: Pick<CachedVersion, "version" | "blob" | "size">,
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
    if (++this.#listsAsked * MAX_SPAN_BYTES >= this.download.target.size)
      this.#ifSmall("prefetch", this.parts.settings().prefetch === "off" ? 0 : MAX_GUESSED_BYTES).catch(ignore);
    return undefined;
  }

  /** For a caller that needs all of the file, and fetches it in the usual way if it is still incomplete afterwards. */
  async complete(traffic: Traffic, isWanted?: () => boolean): Promise<void> {
    if (this.#begin() && (await this.#comparison.run(traffic))) await this.#fetchAndMove(traffic, isWanted);
  }

  /** What a reader's fetch should wait for, since it would otherwise copy the rest of the file first. */
  forReader(): Waiting {
    const { contents, target, hasFoundLocally } = this.download;
    if (this.#hasHurried || !hasFoundLocally || contents.blob.bytes < Math.max(MB, COPIED_PART * target.size))
      return this.#hurrying;
    this.#hasHurried = true;
    this.#hurrying = this.#ifSmall("fetch-data", MAX_AWAITED_BYTES)
      .catch(ignore)
      .then(() => {
        this.#hurrying = undefined;
      });
    return this.#hurrying;
  }

  /** The download is complete. If the older version is still there, it is of little use now. */
  ended(): void {
    const { cache, isSuperseded } = this.parts;
    const older = cache.find(this.older.version);
    if (older && isSuperseded(older)) cache.retire(older.version);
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

  /** That record, if its blob may be taken over. */
  get #spare(): CachedVersion | undefined {
    const older = this.#older;
    return older && this.parts.isSuperseded(older) ? older : undefined;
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

  async #ifSmall(traffic: Traffic, maxChangedBytes: number): Promise<void> {
    if (this.#begin()) this.comparing = this.#comparison.run(traffic, MAX_GUESSED_LIST_BYTES);
    if ((await this.comparing) && this.#comparison.changed.bytes <= maxChangedBytes) await this.#fetchAndMove(traffic);
  }

  async #fetchAndMove(traffic: Traffic, isWanted?: () => boolean): Promise<void> {
    const { kept, changed } = this.#comparison;
    const older = this.#older;
    if (!older || changed.bytes > kept.bytes) return;
    const looking = this.#lookFor(older, traffic);
    this.#soundness ??= this.#isSound(older);
    const [isSound] = await Promise.all([this.#soundness, this.#fetchChanges(traffic, isWanted), looking]);
    if (isSound) await this.#moving.run(() => this.#move());
  }

  /** After a save by rename, the older file may be gone, or may have been kept as a backup. */
  #lookFor(older: CachedVersion, traffic: Traffic): Waiting {
    const { parts, download } = this;
    const isBeside = older.node !== download.target.node && parts.sessions.of(older.node) === download.session;
    return isBeside && !parts.isSuperseded(older) ? parts.lookAgain(older.node, traffic).catch(ignore) : undefined;
  }

  async #fetchChanges(traffic: Traffic, isWanted: (() => boolean) | undefined): Promise<void> {
    const { download } = this;
    if (!this.parts.space.fits(this.#comparison.changed.bytes, download.isGuess)) return;
    const flight = new Flight(new Window(() => download.pace?.windowBytes ?? 1));
    for (const [start, end] of this.#comparison.changes(() => 2 * (download.pace?.partBytes ?? MAX_SMALL_BYTES))) {
      while (flight.isFull) await flight.landed();
      if (flight.hasFailed || !this.#older || isWanted?.() === false) break;
      flight.start(end - start, () => download.fetch(start, end, traffic));
    }
    await flight.finish();
  }

  async #move(): Promise<void> {
    const { parts, download } = this;
    const older = this.#spare;
    if (older && (await graft(parts, download, older, this.#comparison, () => this.#spare !== undefined)))
      await parts.index.replace(download.target, this.#comparison.runs());
  }
}
