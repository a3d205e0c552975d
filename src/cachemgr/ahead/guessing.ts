import { setMaxListeners } from "node:events";
import type { Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { type FileKey, Habits } from "../../prefetch/habits.js";
import { MAX_MEDIUM_BYTES } from "../../prefetch/kinds.js";
import { Prefetcher } from "../../prefetch/prefetcher.js";
import { bytesOf, MAX_GUESSED_ENTRIES, type Range, type Request } from "../../prefetch/source.js";
import { messageOf } from "../../protocol/errors.js";
import { type Id, volumeOfGroup } from "../../protocol/ids.js";
import { LISTED_ENTRY_BYTES, MAX_AHEAD_BYTES } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Downloads } from "../contents/downloads.js";
import type { Relays } from "../contents/relays.js";
import type { Space } from "../contents/space.js";
import type { Log } from "../log/log.js";
import type { Ahead, Refresher } from "../names/refresher.js";
import type { Resolver } from "../names/resolver.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { ignore } from "../waiting.js";
import { Window } from "../window.js";
import { type BackgroundFetcher, REQUEST_BYTES } from "./background-fetcher.js";
import type { CacheCatalog } from "./catalog.js";

const SAVE_HABITS_MS = 5 * 60_000;
const REQUESTS_PER_TURN = 32;
/** A pause this long in a program's waiting leaves the link free for guesses that have nothing to show yet. */
const QUIET_MS = 20;
/** Each time that such guesses turn out to be in a program's way, the next wait for a longer pause, for a minute. */
const QUIET_GROWTH = 8;
const MAX_QUIET_MS = 2000;
const CAUTION_MS = 60_000;
const CROWDING_BYTES = 128 * 1024;
/** A transfer and one program make this many calls wait. Each further one is reckoned to bring a page in a round trip. */
const FEW_WAITS = 3;
const WAIT_BYTES = 4096;

type Transfer = Extract<Request, { kind: "contents" | "relay" }>;

export interface GuessingParts {
  readonly platform: Platform;
  readonly store: Store;
  readonly log: Log;
  readonly downloads: Downloads;
  readonly relays: Relays;
  readonly space: Space;
  readonly sessions: Sessions;
  readonly resolver: Resolver;
  readonly refresher: Refresher;
  readonly catalog: CacheCatalog;
  readonly fetcher: BackgroundFetcher;
  settings(): Settings;
}

/** Tells the prefetcher what programs do, and carries out what it asks for. */
export class Guessing {
  readonly #prefetcher: Prefetcher;
  readonly #habits: Habits;
  readonly #table: Table<[FileKey, FileKey][]>;
  #pumpTimer: Timer | undefined;
  #quietTimer: Timer | undefined;
  readonly #fetching = new Map<Transfer, AbortController>();
  #caution = { quietMs: QUIET_MS, untilMs: 0 };
  #savedAtMs: number;
  #closed = false;
  /** Pins and other guesses can keep the fetcher's window full, so pressing requests may also go while this one has room. */
  readonly #pressing = new Window(() => this.parts.fetcher.windowBytes);
  readonly #ahead: Ahead = {
    bytes: (link) => {
      const downlink = { ...link.pace("down"), roundTripMs: link.connection.stats().minRoundTripMs };
      return Math.min(MAX_AHEAD_BYTES, this.#prefetcher.aheadBytes(downlink));
    },
    listed: (directory, entries) => this.#prefetcher.cameAhead(directory, entries * LISTED_ENTRY_BYTES),
    arrived: (file, contents) => {
      this.#prefetcher.cameAhead(file.id, file.size);
      return this.parts.fetcher.absorb(file, contents).catch(ignore);
    },
  };

  constructor(private readonly parts: GuessingParts) {
    const { clock } = parts.platform;
    this.#table = new Table(parts.store, "habits");
    this.#habits = new Habits(this.#table.get("all"));
    this.#savedAtMs = clock.nowMs();
    this.#prefetcher = new Prefetcher(clock, parts.catalog, this.#habits, parts.settings);
  }

  /** Runs a program's call that lists a directory, or opens a file to read it. */
  async during<T>(id: Id, call: () => Promise<T>): Promise<T> {
    const { catalog, resolver, platform, sessions } = this.parts;
    const node = catalog.describe(id);
    if (!node) return call();
    const isMiss = node.isDirectory ? !resolver.isListed(id) : node.isMissing || !node.isValid;
    const pace = isMiss ? sessions.of(id).link?.pace("down") : undefined;
    this.#prefetcher.began({ node, isMiss, roundTripBytes: pace?.roundTripBytes });
    if (isMiss) this.#giveWay(id);
    this.#wake();
    try {
      return await call();
    } finally {
      this.#prefetcher.ended();
      if (platform.clock.nowMs() - this.#savedAtMs > SAVE_HABITS_MS) this.#save();
    }
  }

  /** Runs a wait for a name in a directory, or with `stale` for the attributes of that node in it. */
  duringMiss(directory: Id, stale: Id | undefined, wait: (ahead: Ahead) => Promise<void>): Promise<void> {
    const pace = this.parts.sessions.of(directory).link?.pace("down");
    if (!this.#beginLookup(directory, stale, pace?.roundTripBytes)) return wait(this.#ahead);
    return wait(this.#ahead).finally(() => this.#prefetcher.ended());
  }

  /** A program has asked for a name in this directory, or for the attributes of something in it. */
  lookedIn(directory: Id): void {
    if (this.#prefetcher.isGuessed(directory) && this.#beginLookup(directory, undefined)) this.#prefetcher.ended();
    else this.stirred();
  }

  /** A program is at work, though not on anything that could be guessed. */
  stirred(): void {
    this.#prefetcher.stirred();
  }

  /** Promises on these nodes have been broken. */
  changed(ids: readonly Id[]): void {
    this.#prefetcher.changed(ids);
    this.#wake();
  }

  /** A program that waits for a read of `file`, or to hear whether a name is free, is still at work. */
  duringWait<T>(wait: Promise<T>, file?: Id): Promise<T> {
    return this.#prefetcher.beganWait(file) ? wait.finally(() => this.#prefetcher.ended()) : wait;
  }

  read(id: Id, range: Range): void {
    this.#prefetcher.read(id, range);
  }

  readThrough(id: Id): void {
    this.#prefetcher.readThrough(id);
    this.#wake();
  }

  close(): void {
    this.#closed = true;
    this.#pumpTimer?.cancel();
    this.#quietTimer?.cancel();
    this.#save();
  }

  #beginLookup(directory: Id, stale: Id | undefined, roundTripBytes?: number): boolean {
    const node = this.parts.catalog.describe(directory);
    if (!node) return false;
    this.#prefetcher.beganLookup(node, stale, roundTripBytes);
    this.#wake();
    return true;
  }

  #save(): void {
    this.#savedAtMs = this.parts.platform.clock.nowMs();
    if (this.#habits.isChanged) this.#table.set("all", this.#habits.save());
  }

  get #quietMs(): number {
    return this.parts.platform.clock.nowMs() < this.#caution.untilMs ? this.#caution.quietMs : QUIET_MS;
  }

  /** Even the lowest priority keeps a queue on the link, in which a program's fetch would wait. */
  #giveWay(wanted: Id): void {
    const inTheWay = [...this.#fetching].filter(
      ([request]) => request.id !== wanted && this.#prefetcher.isUnproven(request),
    );
    if (inTheWay.length === 0) return;
    for (const [request, fetch] of inTheWay) {
      this.#fetching.delete(request);
      fetch.abort();
    }
    const quietMs = Math.min(MAX_QUIET_MS, this.#quietMs * QUIET_GROWTH);
    this.#caution = { quietMs, untilMs: this.parts.platform.clock.nowMs() + CAUTION_MS };
  }

  #wake(): void {
    if (this.#closed || this.#prefetcher.isIdle) return;
    this.#pumpTimer ??= this.parts.platform.clock.after(0, () => {
      this.#pumpTimer = undefined;
      this.#pump();
    });
  }

  #pump(): void {
    const { sessions, fetcher, platform } = this.parts;
    const session = sessions.best;
    const isBusy = sessions.idleForMs() < this.#quietMs;
    const isCrowded = this.#isCrowded;
    const hasRoom = (): boolean => !fetcher.window.isFull || !this.#pressing.isFull;
    for (let count = 0; session.link && !session.isSilent && hasRoom(); count++) {
      if (count === REQUESTS_PER_TURN) {
        this.#wake();
        return;
      }
      const request = this.#prefetcher.next(isBusy, isCrowded, fetcher.window.isFull);
      if (!request) break;
      this.#start(request, isCrowded);
    }
    if (!isBusy || session.isSilent) return;
    this.#quietTimer ??= platform.clock.after(QUIET_MS, () => {
      this.#quietTimer = undefined;
      this.#wake();
    });
  }

  /**
   * A long transfer would starve a scan. Without one, a scan needs no share, and a wrong one would take it from its own program. Nor
   * does it when so many programs wait that they fill each round trip themselves.
   */
  get #isCrowded(): boolean {
    const { log, downloads, sessions } = this.parts;
    if (log.bytes < CROWDING_BYTES && !downloads.isReadingAhead) return false;
    const { link, meter } = sessions.best;
    return (meter.waits.size - FEW_WAITS) * WAIT_BYTES <= (link?.pace("down").roundTripBytes ?? 0);
  }

  #start(request: Request, isCrowded: boolean): void {
    const { fetcher, space } = this.parts;
    const bytes = request.kind === "contents" ? bytesOf(request.ranges) : 0;
    // Of a large file, as much is fetched as fits.
    const lacksRoom =
      bytes > 0 && bytes <= MAX_MEDIUM_BYTES && !space.fits(fetcher.window.bytes + REQUEST_BYTES + bytes, true);
    if (lacksRoom && this.#prefetcher.putBack(request)) return;
    const isPressing = this.#prefetcher.isPressing(request);
    const release = this.#pressing.take(
      isPressing ? (bytes > 0 ? bytes + 2 * REQUEST_BYTES : this.#prefetcher.listingBytes) : 0,
    );
    void this.#run(request, isCrowded && isPressing ? "scan" : "prefetch").finally(release);
  }

  async #run(request: Request, traffic: Traffic): Promise<void> {
    const { fetcher, relays, platform, resolver } = this.parts;
    const release = fetcher.window.take(request.kind === "listing" ? this.#prefetcher.listingBytes : REQUEST_BYTES);
    let isCutShort = false;
    try {
      if (request.kind === "contents")
        await fetcher.fetch(request.id, request.ranges, { isGuess: true, signal: this.#signalFor(request), traffic });
      else if (request.kind === "relay") await relays.follow(request.id, this.#signalFor(request), request.maxBytes);
      else if (await fetcher.orStall(this.#ask(request, traffic)))
        isCutShort = request.kind === "listing" && !resolver.isListed(request.id);
    } catch (error) {
      platform.logger.debug({ error: messageOf(error) }, "a prefetch failed");
    }
    this.#fetching.delete(request as Transfer);
    release();
    this.#prefetcher.finished(request, isCutShort);
    this.#wake();
  }

  #signalFor(request: Transfer): AbortSignal {
    const stop = new AbortController();
    // Each part on its way listens, and the window bounds those.
    setMaxListeners(0, stop.signal);
    this.#fetching.set(request, stop);
    return stop.signal;
  }

  async #ask(request: Exclude<Request, Transfer>, traffic: Traffic): Promise<void> {
    const { resolver, refresher, sessions, catalog } = this.parts;
    if (request.kind === "listing" && request.isWhole) await resolver.list(request.id, traffic);
    if (request.kind === "listing") await resolver.guess(request.id, MAX_GUESSED_ENTRIES, traffic);
    else if (request.kind === "validate") await refresher.validate(request.ids, traffic);
    else if (request.kind === "glance") {
      const listings = request.directories.map((id) => resolver.glance(id, MAX_GUESSED_ENTRIES));
      await Promise.all([...listings, refresher.validate(request.ids, "prefetch", true)]);
    } else {
      const { members } = await sessions
        .at(volumeOfGroup(request.id))
        .withLink((link) => link.call("group", { id: request.id }, "prefetch").reply);
      catalog.learnMembers(request.id, members);
    }
  }
}
