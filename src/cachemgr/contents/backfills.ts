/**
 * Lets a program change a large file that is not cached without waiting for all of it. The first write waits for the version's
 * chunk list, on which the upload builds, and for the server's word that it will keep that version. The bytes follow.
 */
import { setMaxListeners } from "node:events";
import { sleep } from "../../platform/clock.js";
import { bytesOf } from "../../prefetch/source.js";
import { codeOf, ERRNO_CODES, FsError, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Metadata } from "../names/metadata.js";
import type { View } from "../names/view.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import { raiseFormat } from "../store/identity.js";
import { ignore, Mutex, type Waiting } from "../waiting.js";
import { Backfill, type BackfillParts } from "./backfill.js";
import type { Contents } from "./blob.js";
import { DiskFullError } from "./blob-files.js";
import type { ChunkIndex } from "./chunk-index.js";
import { ChunkLists } from "./chunk-lists.js";
import type { Download } from "./download.js";
import { Extents } from "./extents.js";
import type { Gaps, Origin } from "./gaps.js";
import { NO_MATCHES } from "./matcher.js";
import { Survey } from "./survey.js";

/** A writer waits for what takes less than this, or is smaller than this. */
const MIN_SPARED_MS = 1000;
const MIN_SPARED_BYTES = 512 * 1024;
/** What a truncation cuts off is fetched too. */
const MIN_KEPT_PART = 0.9;
/** Each renewal names them all. */
const MAX_BACKFILLS = 256;
/** The newest keep their lists, of up to 2 MB in memory, for their uploads. */
const MAX_WITH_LISTS = 16;
const RETRY_MS = 30_000;
/** A copy that is still open or unsent after this long is fetched as any changed file is. */
const HOLD_MS = 60_000;
const HOLD_STEP_MS = 500;
/** How long what has come of a file is kept after a colleague's change, for the next version. */
const LINGER_MS = 10 * 60_000;

export interface BackfillsParts extends BackfillParts {
  /** The cache's. */
  readonly directory: string;
  readonly sessions: Sessions;
  readonly index: ChunkIndex;
  readonly metadata: Metadata;
  readonly view: View;
  settings(): Settings;
}

export class Backfills {
  /** By blob. */
  readonly #running = new Map<number, Backfill>();
  /** In each volume, the first has its turn. */
  readonly #queue = new Set<Backfill>();
  readonly #forCopies = new Set<Backfill>();
  readonly #beginning = new Set<Origin>();
  readonly #raising = new Mutex();
  readonly #closing = new AbortController();

  constructor(private readonly parts: BackfillsParts) {
    setMaxListeners(0, this.#closing.signal);
  }

  /** Takes up those of the last run. */
  resume(): void {
    for (const gaps of this.parts.cache.gaps.all()) this.#start(gaps, this.#listsOf(gaps.origin));
  }

  /**
   * Makes a download count as complete, if that spares a long wait to a writer who keeps its first `keepBytes`. Otherwise it is left
   * as it is.
   */
  takeOver(download: Download, keepBytes: number, caller: Interruptible | undefined): Promise<void> {
    return this.#takeOver(download, keepBytes, false, caller);
  }

  /** Likewise for a copy, which the server can make without any of the bytes. The blob passes to the copy, so it must hold little. */
  async takeOverForCopy(download: Download, caller: Interruptible | undefined): Promise<void> {
    const { size } = download.target;
    if (download.contents.extents.bytes <= size / 2) await this.#takeOver(download, size, true, caller);
  }

  isForCopy({ blob }: Contents): boolean {
    const backfill = this.#running.get(blob.id);
    return backfill !== undefined && this.#forCopies.has(backfill) && backfill.isOpen;
  }

  async #takeOver(
    download: Download,
    keepBytes: number,
    isForCopy: boolean,
    caller: Interruptible | undefined,
  ): Promise<void> {
    const { platform, directory, cache, index, space } = this.parts;
    const { older } = download;
    // An older version that is all here probably has most of this one.
    if (older && cache.isWhole(older)) return;
    if (!this.#isWorthIt(download, keepBytes) || this.#running.size + this.#beginning.size >= MAX_BACKFILLS) return;
    const { session } = download;
    const { node, version, size } = download.target;
    const origin = { volume: session.volume, node, version, size };
    const lists = this.#listsOf(origin);
    const survey = new Survey(cache, index, origin, lists, download);
    let gaps: Gaps | undefined;
    this.#beginning.add(origin);
    try {
      if (!(await cache.isSound(download.contents))) download.restart();
      await session.require(() => survey.run(session.renew()), caller, { what: "contents", node });
      if (!survey.isComplete) return;
      if (older && !cache.isPinned(older.blob)) cache.drop(older.version);
      if (!this.#isWorthIt(download, keepBytes)) return;
      await space.reserve(Math.max(0, survey.extents.bytes - download.contents.blob.bytes), caller);
      await this.#raising.run(() => raiseFormat(platform, directory));
      const missing = new Extents(survey.extents.toArray());
      for (const [start, end] of download.contents.extents.toArray()) missing.unmap(start, end);
      if (download.isComplete || missing.count === 0) return;
      gaps = cache.openGaps(download.contents.blob, origin, missing);
      download.completeAs(survey.extents);
      this.#start(gaps, lists, isForCopy);
    } finally {
      this.#beginning.delete(origin);
      if (!gaps) survey.abandon();
    }
  }

  /** Waits for whatever the cache lacks of a range of pinned contents, through any outage. */
  fetch(contents: Contents, start: number, end: number): Waiting {
    const ranges = this.parts.cache.gaps.within(contents, start, end);
    const backfill = this.#running.get(contents.blob.id);
    if (!backfill || ranges.length === 0) return undefined;
    return Promise.all(ranges.map((range) => backfill.fetch(...range, "fetch-data"))).then(ignore, unavailable);
  }

  /** Likewise for a program, which gets `EHOSTDOWN` after an outage. The last of the disk is left to uploads. */
  require(contents: Contents, start: number, end: number, caller: Interruptible | undefined): Waiting {
    const { cache, space } = this.parts;
    const backfill = this.#running.get(contents.blob.id);
    const missingBytes = backfill ? bytesOf(cache.gaps.within(contents, start, end)) : 0;
    if (!backfill || missingBytes === 0) return undefined;
    if (!space.fitsBackfill(missingBytes)) throw new DiskFullError();
    const need = { what: "contents", node: backfill.gaps.origin.node } as const;
    return backfill.session.require(() => backfill.follow(start, end, this.fetch(contents, start, end)), caller, need);
  }

  /** The files and versions that a volume's server must keep, however long this client stays away. */
  kept(volume: number): [Id, Id][] {
    return [...this.parts.cache.gaps.origins(), ...this.#beginning]
      .filter((origin) => origin.volume === volume)
      .map(({ node, version }) => [node, version]);
  }

  /** After the sessions have ended. */
  close(): void {
    const { cache } = this.parts;
    this.#closing.abort();
    for (const backfill of this.#running.values()) backfill.cancel();
    for (const gaps of cache.gaps.all()) cache.gaps.save(gaps);
  }

  #isWorthIt({ isComplete, target, contents, session }: Download, keepBytes: number): boolean {
    const { settings, space } = this.parts;
    const { backfill, deltas, wholeFileFetch } = settings();
    if (isComplete || !backfill || !deltas || wholeFileFetch) return false;
    if (target.size > space.limitBytes || keepBytes < MIN_KEPT_PART * target.size) return false;
    const sparedBytes = contents.extents
      .segments(0, Math.min(keepBytes, target.size))
      .reduce((sum, [start, end, at]) => sum + (at === undefined ? end - start : 0), 0);
    const rate = session.link?.connection.stats().receiveBytesPerSecond ?? 0;
    return sparedBytes >= Math.max(MIN_SPARED_BYTES, (rate * MIN_SPARED_MS) / 1000);
  }

  #listsOf(origin: Origin): ChunkLists {
    return new ChunkLists(this.parts.sessions.at(origin.volume), origin, () => NO_MATCHES);
  }

  #start(gaps: Gaps, lists: ChunkLists, isForCopy = false): void {
    const backfill = new Backfill(this.parts, gaps, this.parts.sessions.at(gaps.origin.volume), lists);
    [...this.#running.values()].at(-MAX_WITH_LISTS)?.lists.clear();
    this.#running.set(gaps.blob, backfill);
    (isForCopy ? this.#holdBack(backfill).then(() => this.#run(backfill)) : this.#run(backfill))
      .catch(ignore)
      .finally(() => {
        this.#running.delete(gaps.blob);
        backfill.cancel();
      });
  }

  /** Fetches only for readers. A copy that is committed and closed unchanged leaves the cache, and is then as cold as its source. */
  async #holdBack(backfill: Backfill): Promise<void> {
    const { platform, cache } = this.parts;
    const { blob, origin } = backfill.gaps;
    const isHeld = (): boolean => this.#forCopies.has(backfill);
    this.#forCopies.add(backfill);
    const reading = backfill.run(isHeld, () => false).catch(ignore);
    try {
      for (let leftMs = HOLD_MS; leftMs > 0 && backfill.isOpen; leftMs -= HOLD_STEP_MS) {
        await sleep(platform.clock, HOLD_STEP_MS, this.#closing.signal);
        if ((cache.recordOf(blob)?.blobEnd ?? 0) > origin.size) break;
        if (backfill.isOpen && !cache.isPinned(blob)) cache.dropBlob(blob);
      }
    } finally {
      this.#forCopies.delete(backfill);
      backfill.woken.notify();
    }
    await reading;
  }

  /** What only the cache would have is given up when its file has moved on, or when it cannot be had. */
  async #run(backfill: Backfill): Promise<void> {
    const { platform, cache, view, metadata } = this.parts;
    const { blob } = backfill.gaps;
    const isWanted = (): boolean => {
      const cached = cache.isPinned(blob) ? undefined : cache.recordOf(blob);
      return cached ? view.node(cached.node)?.version === cached.version : cache.isPinned(blob);
    };
    const isLastHeld = (): boolean => {
      const cached = cache.recordOf(blob);
      return cached !== undefined && metadata.get(cached.node)?.held === cached.version;
    };
    for (let [hasFailed, idleMs] = [false, 0]; ; idleMs = isWanted() ? 0 : idleMs + RETRY_MS) {
      try {
        await this.#takeTurn(backfill, isWanted);
      } catch (error) {
        // Only the client's closing ends a wait for the server.
        if (codeOf(error) === "EHOSTDOWN") return;
        if (!hasFailed) platform.logger.warn({ error: messageOf(error) }, "cannot fetch the rest of a changed file");
        hasFailed = true;
      }
      if (!backfill.isOpen) return;
      if (!cache.isPinned(blob) && (hasFailed || idleMs >= LINGER_MS || !isLastHeld())) return cache.dropBlob(blob);
      await sleep(platform.clock, RETRY_MS, this.#closing.signal);
    }
  }

  async #takeTurn(backfill: Backfill, isWanted: () => boolean): Promise<void> {
    const first = (): Backfill | undefined => [...this.#queue].find(({ session }) => session === backfill.session);
    this.#queue.add(backfill);
    try {
      await backfill.run(isWanted, () => first() === backfill);
    } finally {
      this.#queue.delete(backfill);
      first()?.woken.notify();
    }
  }
}

function unavailable(error: unknown): never {
  const code = ERRNO_CODES.find((errno) => errno === codeOf(error) && errno !== "ESTALE") ?? "EIO";
  throw new FsError(
    code,
    `it was changed before all of it was cached, and the rest cannot be had: ${messageOf(error)}`,
  );
}
