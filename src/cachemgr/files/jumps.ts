import { setMaxListeners } from "node:events";
import { Scatter } from "../../prefetch/scatter.js";
import { Skim } from "../../prefetch/skim.js";
import type { Range } from "../../prefetch/source.js";
import { Stride } from "../../prefetch/stride.js";
import type { BackgroundFetcher, FetchOptions } from "../ahead/background-fetcher.js";
import type { Download } from "../contents/download.js";
import type { Space } from "../contents/space.js";
import type { Settings } from "../settings.js";
import { ignore } from "../waiting.js";

/** A miss leaves the link idle for a round trip. What the link carries in this many is risked to avoid the next. */
const MISS_ROUND_TRIPS = 2;
/** Or this much, since a link that has carried only single chunks has not shown its rate. */
const MIN_MISS_BYTES = 128 * 1024;

export interface JumpParts {
  readonly space: Space;
  readonly fetcher: BackgroundFetcher;
  settings(): Settings;
}

/** Guesses where a reader that jumps about in a file will go, and fetches that at the lowest priority. */
export class Jumps {
  readonly #stride: Stride;
  readonly #skim: Skim;
  readonly #scatter: Scatter;
  /** The stretches that are being fetched whole. */
  readonly #filling = new Set<Range>();
  readonly #stop = new AbortController();

  /** The reader began at `offset`. */
  constructor(
    private readonly parts: JumpParts,
    private readonly download: Download,
    offset: number,
  ) {
    this.#stride = new Stride(download.target.size);
    this.#skim = new Skim(download.target.size);
    this.#scatter = new Scatter(download.target.size);
    this.#stride.add(offset);
    // Each part on its way listens, and the window bounds those.
    setMaxListeners(0, this.#stop.signal);
  }

  /** The reader has jumped to this range, after `lastBytes` in a row. */
  note(start: number, end: number, lastBytes: number, windowBytes: number): void {
    const { link, isSilent } = this.download.session;
    const { prefetch, prefetchBudgetBytes } = this.parts.settings();
    if (prefetch === "off" || !link || isSilent) return;
    const maxBytes = Math.min(prefetchBudgetBytes, this.parts.space.leadBytes);
    const leadBytes = Math.min(maxBytes, windowBytes);
    const missBytes = Math.max(MIN_MISS_BYTES, MISS_ROUND_TRIPS * link.pace("down").roundTripBytes);
    this.#stride.add(start);
    this.#skim.add(start, missBytes);
    const { isSteady } = this.#stride;
    const ahead = isSteady ? this.#stride.next(lastBytes, leadBytes) : this.#skim.next(leadBytes);
    // Like a sequential reader's, this lead is short and soon used, so it may take the room of anything.
    if (ahead.length > 0) void this.#fetch(ahead, { isGuess: false });
    if (isSteady || prefetch !== "learned" || this.download.has(start, end)) return;
    const stretch = this.#scatter.missed(start, missBytes, maxBytes);
    if (stretch) this.#fill(stretch, start);
  }

  stop(): void {
    this.#stop.abort();
  }

  /** What follows `offset` comes first, since readers mostly go forwards. */
  #fill(stretch: Range, offset: number): void {
    const [start, end] = stretch;
    for (const other of this.#filling) {
      if (other[0] <= start && other[1] >= end) return;
      if (other[0] >= start && other[1] <= end) this.#filling.delete(other);
    }
    this.#filling.add(stretch);
    const ranges: Range[] = [
      [offset, end],
      [start, offset],
    ];
    const isWanted = (): boolean => this.#filling.has(stretch);
    void this.#fetch(ranges, { isGuess: true, isWanted }).then(() => this.#filling.delete(stretch));
  }

  /** If this fails, so does the read that needs it, and says why. */
  async #fetch(ranges: readonly Range[], options: FetchOptions): Promise<void> {
    await this.parts.fetcher
      .fetchRanges(this.download, ranges, { ...options, signal: this.#stop.signal })
      .catch(ignore);
  }
}
