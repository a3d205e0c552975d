import type { Clock } from "../../platform/clock.js";
import { bytesOf, inSteps, type Range } from "../../prefetch/source.js";
import type { Attributes } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import { GUESSES, type Traffic } from "../../protocol/priorities.js";
import type { Contents } from "../../protocol/services.js";
import type { Download } from "../contents/download.js";
import type { Downloads } from "../contents/downloads.js";
import type { Space } from "../contents/space.js";
import type { Succession } from "../contents/succession.js";
import { Flight } from "../flight.js";
import type { View } from "../names/view.js";
import type { Sessions } from "../session/sessions.js";
import { Window } from "../window.js";

/** A fetch that has had nothing for this long gives way to others. What has arrived is kept. */
const STALL_MS = 15_000;
/** What a request is reckoned to cost apart from its data, which also bounds how many are on their way. */
export const REQUEST_BYTES = 2048;
const MAX_SUCCESSIONS = 8;

type Outcome = "done" | "stalled" | "full";

export interface FetchOptions {
  /** A guess evicts nothing that is of use. */
  readonly isGuess: boolean;
  /** `prefetch` unless given. */
  readonly traffic?: Traffic;
  /** Asked before each part. */
  readonly isWanted?: () => boolean;
  /** Gives up the parts that are on their way too, as a stall does. */
  readonly signal?: AbortSignal;
}

export interface BackgroundParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly view: View;
  readonly downloads: Downloads;
  readonly space: Space;
}

/** Fetches files that no program waits for: at the lowest priority, and with enough on their way to fill the link. */
export class BackgroundFetcher {
  readonly window: Window;

  constructor(private readonly parts: BackgroundParts) {
    this.window = new Window(() => this.windowBytes);
  }

  /** Parts of a file's current version. */
  async fetch(id: Id, ranges: readonly Range[], options: FetchOptions): Promise<Outcome> {
    const { view, downloads } = this.parts;
    const node = view.node(id, true);
    if (!node) return "done";
    const { version, size, mtimeNs } = node;
    const download = downloads.acquire({ node: id, version, size, mtimeNs }, options.isGuess);
    if (!download.isFetching && bytesOf(ranges) < size) download.isSampled = true;
    try {
      if (download.succession && bytesOf(ranges) >= size && !(await this.#succeed(download.succession, options)))
        return "stalled";
      return await this.fetchRanges(download, ranges, options);
    } finally {
      downloads.release(download);
    }
  }

  /** Keeps contents that have come on a guess, if there is room for them. */
  async absorb(file: Attributes, contents: Contents): Promise<void> {
    const { downloads, space } = this.parts;
    if (space.fits(file.size, true)) await downloads.absorb(file, contents, true);
  }

  async fetchRanges(download: Download, ranges: readonly Range[], options: FetchOptions): Promise<Outcome> {
    const { isGuess, isWanted = (): boolean => true, signal, traffic = "prefetch" } = options;
    const flight = new Flight(this.window);
    let outcome: Outcome = "done";
    for (const [start, end] of this.#missingParts(download, ranges)) {
      while (flight.isFull) await flight.landed();
      if (outcome !== "done" || flight.hasFailed || signal?.aborted || !isWanted()) break;
      const bytes = download.isAskedForWhole && !download.isFetching ? download.target.size : end - start;
      if (!this.parts.space.fits(this.window.bytes + bytes, isGuess)) {
        outcome = "full";
        break;
      }
      flight.start(end - start + REQUEST_BYTES, async () => {
        if (!(await this.orStall(download.fetch(start, end, traffic), signal))) outcome = "stalled";
      });
    }
    await flight.finish();
    return outcome;
  }

  /** It has a window of its own, and takes a share of this one so that only a few run at once. False if it stalls. */
  #succeed(succession: Succession, { isWanted, signal }: FetchOptions): Promise<boolean> {
    const release = this.window.take(Math.ceil(this.windowBytes / MAX_SUCCESSIONS));
    return this.orStall(succession.complete("prefetch", isWanted), signal).finally(release);
  }

  get windowBytes(): number {
    const { downloads, sessions } = this.parts;
    const { link } = sessions.best;
    return link ? downloads.expansion.applyTo(link.pace("down")).windowBytes : 0;
  }

  *#missingParts(download: Download, ranges: readonly Range[]): Generator<Range> {
    const { size } = download.target;
    const within = ranges.map(([start, end]): Range => [start, Math.min(end, size)]);
    const stepBytes = (): number => 4 * (this.parts.sessions.best.link?.pace("down").partBytes ?? size);
    for (const part of inSteps(within, stepBytes)) if (!download.has(...part)) yield part;
  }

  /** False if a whole spell passes in which nothing at all arrives at the priorities of guesses, or if `signal` comes first. */
  orStall(work: Promise<unknown>, signal?: AbortSignal): Promise<boolean> {
    const { clock, sessions } = this.parts;
    const received = (): number | undefined => {
      const { link } = sessions.best;
      if (!link) return undefined;
      let bytes = 0;
      for (const line of sessions.switchboard.connections()) {
        const { receivedBytes } = line.stats();
        for (const traffic of GUESSES) bytes += receivedBytes[link.priorityOf(traffic)] ?? 0;
      }
      return bytes;
    };
    return new Promise((resolve, reject) => {
      let before = received();
      const watch = (): void => {
        const now = received();
        if (now === before) resolve(false);
        else timer = clock.after(STALL_MS, watch);
        before = now;
      };
      let timer = clock.after(STALL_MS, watch);
      const giveUp = (): void => resolve(false);
      signal?.addEventListener("abort", giveUp);
      work
        .then(() => resolve(true), reject)
        .finally(() => {
          timer.cancel();
          signal?.removeEventListener("abort", giveUp);
        });
    });
  }
}
