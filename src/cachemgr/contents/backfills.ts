/**
 * Lets a program change a large file that is not cached without waiting for all of it. The first write waits for the version's
 * chunk list, on which the upload builds, and for the server's word that it will keep that version. The bytes follow.
 */
import { setMaxListeners } from "node:events";
import type { ChunkRef } from "../../chunks/index.js";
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
import { Copy } from "./copy.js";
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
/** A copy waits for all of its source's list, which is then at most an eighth of what its first call spares. */
const MIN_COPIED_PART = 1 / 64;
/** Each renewal names them all. */
const MAX_BACKFILLS = 256;
/** The newest keep their lists, of up to 2 MB in memory, for their uploads. */
const MAX_WITH_LISTS = 16;
const RETRY_MS = 30_000;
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
  readonly #beginning = new Set<Origin>();
  readonly #raising = new Mutex();
  readonly #closing = new AbortController();

  constructor(private readonly parts: BackfillsParts) {
    setMaxListeners(0, this.#closing.signal);
  }

  /** Takes up those of the last run. */
  resume(): void {
    for (const gaps of this.parts.cache.gaps.all()) this.#start(this.#backfillOf(gaps, this.#listsOf(gaps.origin)));
  }

  /**
   * Makes a download count as complete, if that spares a long wait to a writer who keeps its first `keepBytes`. Otherwise it is left
   * as it is.
   */
  async takeOver(download: Download, keepBytes: number, caller: Interruptible | undefined): Promise<void> {
    const { cache, space } = this.parts;
    const isWorthIt = (): boolean =>
      keepBytes >= MIN_KEPT_PART * download.target.size && this.#spares(download, keepBytes);
    if (!isWorthIt() || !this.#mayBegin(download)) return;
    const { older } = download;
    if (!(await cache.isSound(download.contents))) download.restart();
    await this.#surveying(download, download, caller, async ({ origin, lists, extents }) => {
      if (older && !cache.isPinned(older.blob)) cache.drop(older.version);
      if (!isWorthIt()) return;
      await space.reserve(Math.max(0, extents.bytes - download.contents.blob.bytes), caller);
      await this.#raiseFormat();
      const missing = new Extents(extents.toArray());
      for (const [start, end] of download.contents.extents.toArray()) missing.unmap(start, end);
      if (download.isComplete || missing.count === 0) return;
      const gaps = cache.openGaps(download.contents.blob, origin, missing);
      download.completeAs(extents);
      this.#start(this.#backfillOf(gaps, lists));
    });
  }

  /** Begins a copy of a download's first `end` bytes, if that spares a long wait. The caller takes over a pin on its blob. */
  async beginCopy(download: Download, end: number, caller: Interruptible | undefined): Promise<Copy | undefined> {
    const { platform, cache, space } = this.parts;
    if (end < MIN_COPIED_PART * download.target.size || !this.#spares(download, end) || !this.#mayBegin(download))
      return undefined;
    return this.#surveying(download, undefined, caller, async ({ origin, lists, extents, samples }) => {
      if (2 * samples.filter((chunk) => this.#isCached(chunk)).length > samples.length) return undefined;
      if (!(await space.awaitRoom(Math.min(end, extents.bytes), caller))) return undefined;
      await this.#raiseFormat();
      const blob = cache.newBlob();
      const backfill = this.#backfillOf(cache.openGaps(blob, origin, new Extents()), lists);
      const copy = new Copy(cache, backfill, { blob, size: origin.size, extents });
      copy.goOn(origin.version, 0, end);
      backfill.isHeld = true;
      this.#start(backfill);
      copy.watch(platform.clock, this.#closing.signal).catch(ignore);
      return copy;
    });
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

  /** An older version that is all here probably has most of this one. */
  #mayBegin({ older }: Download): boolean {
    return !(older && this.parts.cache.isWhole(older)) && this.#running.size + this.#beginning.size < MAX_BACKFILLS;
  }

  /** Runs `begin` once all of the version's list has come, unless its server will not keep it. */
  async #surveying<Result>(
    { session, target: { node, version, size } }: Download,
    gatherer: Download | undefined,
    caller: Interruptible | undefined,
    begin: (survey: Survey) => Promise<Result>,
  ): Promise<Result | undefined> {
    const origin = { volume: session.volume, node, version, size };
    const survey = new Survey(this.parts.index, origin, this.#listsOf(origin), gatherer);
    this.#beginning.add(origin);
    try {
      await session.require(() => survey.run(session.renew()), caller, { what: "contents", node });
      return survey.isComplete ? await begin(survey) : undefined;
    } finally {
      this.#beginning.delete(origin);
      if (!this.parts.cache.gaps.origins().includes(origin)) {
        survey.abandon();
        this.#forgetList(version);
      }
    }
  }

  #forgetList(version: Id): void {
    const { cache, index } = this.parts;
    const isNeeded = cache.gaps.relyOn(version) || [...this.#beginning].some((other) => other.version === version);
    if (!this.#closing.signal.aborted && !isNeeded && !cache.find(version)) index.forget(version);
  }

  #isCached(chunk: ChunkRef): boolean {
    const { cache } = this.parts;
    const cached = cache.findByChunk(chunk);
    return cached !== undefined && !cache.gaps.of(cached.blob);
  }

  #raiseFormat(): Promise<void> {
    return this.#raising.run(() => raiseFormat(this.parts.platform, this.parts.directory));
  }

  /** Whether much of its first `keepBytes` is missing. */
  #spares({ isComplete, target, contents, session }: Download, keepBytes: number): boolean {
    const { settings, space } = this.parts;
    const { backfill, deltas, wholeFileFetch } = settings();
    if (isComplete || !backfill || !deltas || wholeFileFetch || target.size > space.limitBytes) return false;
    const sparedBytes = contents.extents
      .segments(0, Math.min(keepBytes, target.size))
      .reduce((sum, [start, end, at]) => sum + (at === undefined ? end - start : 0), 0);
    const rate = session.link?.connection.stats().receiveBytesPerSecond ?? 0;
    return sparedBytes >= Math.max(MIN_SPARED_BYTES, (rate * MIN_SPARED_MS) / 1000);
  }

  #listsOf(origin: Origin): ChunkLists {
    return new ChunkLists(this.parts.sessions.at(origin.volume), origin, () => NO_MATCHES);
  }

  #backfillOf(gaps: Gaps, lists: ChunkLists): Backfill {
    return new Backfill(this.parts, gaps, this.parts.sessions.at(gaps.origin.volume), lists);
  }

  #start(backfill: Backfill): void {
    const { gaps } = backfill;
    [...this.#running.values()].at(-MAX_WITH_LISTS)?.lists.clear();
    this.#running.set(gaps.blob, backfill);
    this.#run(backfill)
      .catch(ignore)
      .finally(() => {
        this.#running.delete(gaps.blob);
        backfill.cancel();
        this.#forgetList(gaps.origin.version);
      });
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
    const first = (): Backfill | undefined =>
      [...this.#queue].find(({ session, isHeld }) => session === backfill.session && !isHeld);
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
    `it was changed or copied before all of it was cached, and the rest cannot be had: ${messageOf(error)}`,
  );
}
