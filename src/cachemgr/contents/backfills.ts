/**
 * Lets a program change a large file that is not cached without waiting for all of it. The first write waits for the version's
 * chunk list, on which the upload builds, and for the server's word that it will keep that version. The bytes follow.
 */
import { setMaxListeners } from "node:events";
import { isHole } from "../../chunks/index.js";
import { sleep } from "../../platform/clock.js";
import { codeOf, ERRNO_CODES, FsError, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Metadata } from "../names/metadata.js";
import type { View } from "../names/view.js";
import type { Session } from "../session/session.js";
import type { Sessions } from "../session/sessions.js";
import type { Settings } from "../settings.js";
import { raiseFormat } from "../store/identity.js";
import { ignore, Mutex, type Waiting } from "../waiting.js";
import { Window } from "../window.js";
import { Backfill, type BackfillParts } from "./backfill.js";
import type { ChunkIndex } from "./chunk-index.js";
import { ChunkLists, LIST_BYTES } from "./chunk-lists.js";
import type { Contents } from "./content-cache.js";
import type { Download } from "./download.js";
import { Extents } from "./extents.js";
import type { Gaps, Origin } from "./gaps.js";
import { NO_MATCHES } from "./matcher.js";

/** A writer waits for what takes less than this, or is smaller than this. */
const MIN_SPARED_MS = 1000;
const MIN_SPARED_BYTES = 512 * 1024;
/** Each holds up to 2 MB of lists in memory. */
const MAX_BACKFILLS = 16;
const LISTS_AT_ONCE = 32;
const RETRY_MS = 30_000;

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
  readonly #running = new Map<Gaps, Backfill>();
  readonly #beginning = new Set<Origin>();
  /** For each volume, so that a silent server holds up no other. */
  readonly #windows = new WeakMap<Session, Window>();
  readonly #raising = new Mutex();
  readonly #closing = new AbortController();

  constructor(private readonly parts: BackfillsParts) {
    setMaxListeners(0, this.#closing.signal);
  }

  /** Takes up those of the last run. */
  resume(): void {
    for (const gaps of this.parts.cache.gaps.all()) this.#start(gaps, this.#listsOf(gaps.origin));
  }

  /** Makes a download count as complete, if that spares a writer a long wait. Otherwise it is left as it is. */
  async takeOver(download: Download, caller: Interruptible | undefined): Promise<void> {
    const { platform, directory, cache, space } = this.parts;
    if (!this.#isWorthIt(download)) return;
    const { session } = download;
    const { node, version, size } = download.target;
    const origin = { volume: session.volume, node, version, size };
    const lists = this.#listsOf(origin);
    this.#beginning.add(origin);
    try {
      if (!(await cache.isSound(download.contents))) download.restart();
      const extents = new Extents();
      await session.require(() => this.#survey(origin, lists, extents), caller, { what: "contents", node });
      await space.reserve(Math.max(0, extents.bytes - download.contents.blob.bytes), caller);
      if (extents.count > 0) await this.#raising.run(() => raiseFormat(platform, directory));
      const missing = new Extents(extents.toArray());
      for (const [start, end] of download.contents.extents.toArray()) missing.unmap(start, end);
      if (download.isComplete || missing.count === 0) return;
      const gaps = cache.openGaps(download.contents.blob, origin, missing);
      download.completeAs(extents);
      this.#start(gaps, lists);
    } finally {
      this.#beginning.delete(origin);
    }
  }

  /** Waits for whatever the cache lacks of a range of pinned contents, through any outage. */
  fetch({ blob, extents }: Contents, start: number, end: number): Waiting {
    const gaps = this.parts.cache.gaps.of(blob.id);
    const backfill = gaps && this.#running.get(gaps);
    const ranges = gaps?.within(extents, start, end) ?? [];
    if (!backfill || ranges.length === 0) return undefined;
    return Promise.all(ranges.map((range) => backfill.fetch(...range, "fetch-data"))).then(ignore, unavailable);
  }

  /** Likewise for a program, which gets `EHOSTDOWN` after an outage, and will probably read on. */
  require(contents: Contents, start: number, end: number, caller: Interruptible | undefined): Waiting {
    const gaps = this.parts.cache.gaps.of(contents.blob.id);
    const backfill = gaps && this.#running.get(gaps);
    if (!backfill?.gaps.within(contents.extents, start, end).length) return undefined;
    backfill.cursor = end;
    const need = { what: "contents", node: backfill.gaps.origin.node } as const;
    return backfill.session.require(async () => this.fetch(contents, start, end), caller, need);
  }

  /** The files and versions that a volume's server must keep, however long this client stays away. */
  kept(volume: number): [Id, Id][] {
    return [...this.parts.cache.gaps.origins(), ...this.#beginning]
      .filter((origin) => origin.volume === volume)
      .map(({ node, version }) => [node, version]);
  }

  close(): void {
    const { cache } = this.parts;
    this.#closing.abort();
    for (const gaps of cache.gaps.all()) cache.gaps.save(gaps);
  }

  /** A file that has been in the cache is better fetched, since most of it may be there still. */
  #isWorthIt({ isComplete, hasFoundLocally, target, contents, session }: Download): boolean {
    const { settings, metadata, space } = this.parts;
    const { backfill, deltas, wholeFileFetch } = settings();
    if (isComplete || !backfill || !deltas || wholeFileFetch || target.size > space.limitBytes) return false;
    if (hasFoundLocally || (metadata.get(target.node)?.held ?? target.version) !== target.version) return false;
    const rate = session.link?.connection.stats().receiveBytesPerSecond ?? 0;
    const isLong = target.size - contents.extents.bytes >= Math.max(MIN_SPARED_BYTES, (rate * MIN_SPARED_MS) / 1000);
    return isLong && this.#running.size + this.#beginning.size < MAX_BACKFILLS;
  }

  /** Indexes the version's chunks and maps all but its holes, or does nothing if the server does not promise to keep it. */
  async #survey(origin: Origin, lists: ChunkLists, extents: Extents): Promise<void> {
    const isKept = this.parts.sessions.at(origin.volume).renew();
    let [next, end] = [0, 0];
    const ask = (): void => {
      if (next < origin.size) lists.around(next, "fetch-data").catch(ignore);
      next += LIST_BYTES;
    };
    for (let count = 0; count < LISTS_AT_ONCE; count++) ask();
    if (!(await isKept)) return lists.cancel();
    while (end < origin.size && this.#beginning.has(origin)) {
      const chunks = (await lists.around(end, "fetch-data")).chunks.filter(({ offset }) => offset >= end);
      if (chunks[0]?.offset !== end) throw new FsError("EIO", "the server sent chunks that do not fit the file");
      this.parts.index.add(origin, end, chunks, true);
      for (const chunk of chunks) {
        end = chunk.offset + chunk.size;
        if (!isHole(chunk)) extents.map(chunk.offset, end, chunk.offset);
      }
      next = Math.max(next, end);
      ask();
    }
  }

  #listsOf(origin: Origin): ChunkLists {
    return new ChunkLists(this.parts.sessions.at(origin.volume), origin, () => NO_MATCHES);
  }

  #start(gaps: Gaps, lists: ChunkLists): void {
    const backfill = new Backfill(this.parts, gaps, this.parts.sessions.at(gaps.origin.volume), lists);
    this.#running.set(gaps, backfill);
    this.#run(backfill)
      .catch(ignore)
      .finally(() => {
        // Uploads go on until their session ends.
        if (this.#closing.signal.aborted) return;
        this.#running.delete(gaps);
        backfill.cancel();
      });
  }

  /** What only the cache would have is given up when its file has moved on, or when it cannot be had. */
  async #run(backfill: Backfill): Promise<void> {
    const { platform, cache, view } = this.parts;
    const { gaps, session } = backfill;
    const { signal } = this.#closing;
    const isWanted = (): boolean => {
      const cached = cache.isPinned(gaps.blob) ? undefined : cache.recordOf(gaps.blob);
      return cached ? view.node(cached.node)?.version === cached.version : cache.isPinned(gaps.blob);
    };
    const window = this.#windows.get(session) ?? new Window(() => session.link?.pace("down").windowBytes ?? 1);
    this.#windows.set(session, window);
    for (let hasFailed = false; ; hasFailed = true) {
      await backfill
        .run(window, () => !signal.aborted && isWanted())
        .catch((error: unknown) => {
          if (!hasFailed && !signal.aborted)
            platform.logger.warn({ error: messageOf(error) }, "cannot fetch the rest of a changed file");
        });
      if (!backfill.isOpen || signal.aborted) return;
      if (!cache.isPinned(gaps.blob)) return cache.dropBlob(gaps.blob);
      await sleep(platform.clock, RETRY_MS, signal);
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
