import { sleep, type Timer } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import { formatBytes } from "../../platform/units.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import { type Id, ROOT_ID } from "../../protocol/ids.js";
import { SHARED_PROMISE_MS } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Availability, PinStatus } from "../client.js";
import type { CachedVersion } from "../contents/content-cache.js";
import type { Space } from "../contents/space.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Metadata } from "../names/metadata.js";
import type { Refresher } from "../names/refresher.js";
import type { Resolver } from "../names/resolver.js";
import type { View } from "../names/view.js";
import type { Session } from "../session/session.js";
import { pathText } from "../status.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { Mutex } from "../waiting.js";
import type { BackgroundFetcher } from "./background-fetcher.js";
import type { CacheCatalog } from "./catalog.js";

/** Pins leave the rest of the cache for the files that programs have open, and for unsent writes. */
const PINNABLE_SHARE = 0.9;
const FILE_OVERHEAD_BYTES = 2048;
const DIRECTORIES_AT_ONCE = 32;
const SETTLE_MS = 50;
const RETRY_MS = 10_000;
/** Often enough that the promises on a pinned tree never run out. */
const REVIEW_MS = (SHARED_PROMISE_MS * 2) / 3;

export interface PinParts {
  readonly platform: Platform;
  readonly store: Store;
  readonly session: Session;
  readonly metadata: Metadata;
  readonly view: View;
  readonly resolver: Resolver;
  readonly refresher: Refresher;
  readonly files: OpenFiles;
  readonly space: Space;
  readonly catalog: CacheCatalog;
  readonly fetcher: BackgroundFetcher;
}

/** Trees that are kept whole and current in the cache. */
export class Pins {
  readonly #table: Table<true>;
  readonly #roots: Set<Id>;
  /** All that has been found in them. */
  #members = new Set<Id>();
  readonly #changed = new Set<Id>();
  readonly #missing = new Set<Id>();
  readonly #passes = new Mutex();
  #reviewIsDue = true;
  #reviewAtMs = 0;
  #isWorking = false;
  #problem: string | undefined;
  #timer: Timer | undefined;
  #closed = false;

  constructor(private readonly parts: PinParts) {
    this.#table = new Table(parts.store, "pins");
    this.#roots = new Set([...this.#table.numberedRows()].map(([id]) => id));
  }

  /** Lists the tree, and refuses it if it cannot fit. Its contents then come in the background. */
  async pin(id: Id): Promise<void> {
    const { session, space, store, view } = this.parts;
    const found = new Set<Id>();
    await session.require(() => this.#walk([id], found, "fetch-directory"));
    if (!view.node(id)) throw new FsError("ENOENT", "that has been deleted");
    await this.#walk([...this.#roots], found, undefined, new Set(found));
    const [neededBytes, roomBytes] = [this.#bytesOf(found), space.limitBytes * PINNABLE_SHARE];
    if (neededBytes > roomBytes)
      throw new FsError(
        "ENOSPC",
        `the pins would need ${formatBytes(neededBytes)}, and a cache of ${formatBytes(space.limitBytes)} has room for ${formatBytes(roomBytes)} of them`,
      );
    this.#roots.add(id);
    this.#table.set(id, true);
    for (const member of found) this.#members.add(member);
    this.review();
    await store.checkpoint();
  }

  async unpin(id: Id): Promise<void> {
    if (!this.#roots.delete(id)) {
      const root = this.#rootOf(id);
      const why =
        root === undefined ? "that is not pinned" : `that is pinned as part of /${pathText(this.parts.view, root)}`;
      throw new FsError("EINVAL", why);
    }
    this.#table.delete(id);
    this.#members = new Set();
    this.#missing.clear();
    this.review();
    await this.parts.store.checkpoint();
  }

  /** Whether eviction must leave a version alone. */
  keeps({ node, version }: CachedVersion): boolean {
    if (this.#roots.size === 0) return false;
    const record = this.parts.metadata.get(node);
    return (record?.node.version === version || record?.held === version) && this.#isPinned(node);
  }

  /** Nodes have changed, here or on the server. */
  changed(ids: readonly Id[]): void {
    if (this.#roots.size === 0) return;
    for (const id of ids) if (this.#isPinned(id)) this.#changed.add(id);
    if (this.#changed.size > 0) this.#workIn(SETTLE_MS);
  }

  /** Looks at every pinned tree again. */
  review(): void {
    this.#reviewIsDue = true;
    if (this.#roots.size > 0) this.#workIn(0);
  }

  status(): PinStatus[] {
    const { view } = this.parts;
    const pins = new Map(
      [...this.#roots].map((id) => [id, { path: pathText(view, id), missingFiles: 0, missingBytes: 0 }]),
    );
    for (const id of this.#missing) {
      const pin = pins.get(this.#rootOf(id) ?? ROOT_ID);
      if (!pin) continue;
      pin.missingFiles++;
      pin.missingBytes += view.node(id)?.size ?? 0;
    }
    const isChecked = !this.#reviewIsDue && !this.#isWorking && this.#changed.size === 0;
    return [...pins.values()].map((pin) => ({
      ...pin,
      isCurrent: isChecked && pin.missingFiles === 0,
      problem: this.#problem,
    }));
  }

  /** How much of a tree could be used without the server, as far as the cache knows. Asks nothing. */
  async availability(id: Id): Promise<Availability> {
    const { view, metadata, files, resolver } = this.parts;
    const found = new Set<Id>();
    await this.#walk([id], found, undefined);
    const counts = { files: 0, bytes: 0, cachedFiles: 0, cachedBytes: 0, unlistedDirectories: 0, unconfirmed: 0 };
    for (const member of found) {
      const node = view.node(member);
      if (!node) continue;
      if (resolver.validMs(member) === 0) counts.unconfirmed++;
      if (isDirectory(node.mode) && !view.isLocal(member) && !metadata.isListed(member)) counts.unlistedDirectories++;
      if (!isRegular(node.mode)) continue;
      counts.files++;
      counts.bytes += node.size;
      counts.cachedFiles += Number(files.isCached(node));
      counts.cachedBytes += files.cachedBytes(node);
    }
    const isComplete =
      view.node(id) !== undefined && counts.cachedFiles === counts.files && counts.unlistedDirectories === 0;
    return { ...counts, isComplete, isPinned: this.#isPinned(id) };
  }

  close(): void {
    this.#closed = true;
    this.#timer?.cancel();
  }

  #rootOf(id: Id): Id | undefined {
    return [...this.parts.view.ancestry(id).map((node) => node.id), ROOT_ID].find((above) => this.#roots.has(above));
  }

  #isPinned(id: Id): boolean {
    return this.#members.has(id) || this.#rootOf(id) !== undefined;
  }

  #bytesOf(ids: Iterable<Id>): number {
    let bytes = 0;
    for (const id of ids) bytes += (this.parts.view.node(id)?.size ?? 0) + FILE_OVERHEAD_BYTES;
    return bytes;
  }

  /** Adds to `found` all that is under `from`, apart from what is under `known`. Without `traffic`, from the cache alone. */
  async #walk(
    from: readonly Id[],
    found: Set<Id>,
    traffic: Traffic | undefined,
    known?: ReadonlySet<Id>,
  ): Promise<void> {
    const { view, resolver, refresher, platform } = this.parts;
    for (const queue = [...from]; queue.length > 0 && !this.#closed; ) {
      const ids = queue.splice(-DIRECTORIES_AT_ONCE * 32);
      const doubtful = ids.filter((id) => resolver.validMs(id) < REVIEW_MS + RETRY_MS && !view.isLocal(id));
      if (traffic && doubtful.length > 0) await refresher.validate(doubtful, traffic);
      const directories = ids.filter((id) => isDirectory(view.node(id)?.mode ?? 0));
      for (const id of ids) found.add(id);
      for (let start = 0; start < directories.length; start += DIRECTORIES_AT_ONCE) {
        const some = directories.slice(start, start + DIRECTORIES_AT_ONCE);
        if (traffic) await Promise.all(some.map((id) => resolver.list(id, traffic)));
        for (const directory of some)
          for (const id of view.entries(directory).values()) if (!found.has(id) && !known?.has(id)) queue.push(id);
        await sleep(platform.clock, 0);
      }
    }
  }

  #workIn(delayMs: number): void {
    if (this.#closed) return;
    this.#timer?.cancel();
    this.#timer = this.parts.platform.clock.after(delayMs, () => void this.#passes.run(() => this.#work()));
  }

  async #work(): Promise<void> {
    const { session, platform } = this.parts;
    if (this.#closed || this.#roots.size === 0 || !session.link) return;
    const nowMs = platform.clock.nowMs();
    const isReview = this.#reviewIsDue || nowMs >= this.#reviewAtMs;
    const from = isReview ? [...this.#roots] : [...this.#changed];
    this.#reviewIsDue = false;
    this.#changed.clear();
    this.#isWorking = true;
    try {
      const found = new Set<Id>();
      await this.#walk(from, found, "prefetch", isReview ? undefined : this.#members);
      if (isReview) [this.#members, this.#reviewAtMs] = [new Set(), nowMs + REVIEW_MS];
      for (const id of found) this.#adopt(id);
      await this.#fetchMissing();
    } catch (error) {
      this.#problem = messageOf(error);
      this.#reviewIsDue = true;
    }
    this.#isWorking = false;
    const isUnfinished = this.#missing.size > 0 || this.#reviewIsDue;
    if (this.#changed.size > 0) this.#workIn(SETTLE_MS);
    else this.#workIn(isUnfinished ? RETRY_MS : Math.max(0, this.#reviewAtMs - platform.clock.nowMs()));
  }

  #adopt(id: Id): void {
    this.#members.add(id);
    if (this.parts.catalog.describe(id)?.isMissing) this.#missing.add(id);
  }

  async #fetchMissing(): Promise<void> {
    const { fetcher, catalog, session, space } = this.parts;
    const running = new Set<Promise<void>>();
    this.#problem = undefined;
    const fetch = async (id: Id): Promise<void> => {
      const file = catalog.describe(id);
      const fits = (file?.size ?? 0) <= space.limitBytes * PINNABLE_SHARE;
      if (file?.isMissing && this.#isPinned(id) && !(fits && (await fetcher.fetch(id, file.size, false))))
        this.#problem =
          fits && space.fits(file.size)
            ? "the link is too busy or too slow"
            : "the pinned files have outgrown the cache";
      else this.#missing.delete(id);
    };
    for (const id of [...this.#missing]) {
      while (fetcher.window.isFull && running.size > 0) await Promise.race(running);
      if (this.#closed || !session.link || session.isSilent) break;
      const one: Promise<void> = fetch(id)
        .catch((error: unknown) => {
          this.#problem = messageOf(error);
        })
        .finally(() => running.delete(one));
      running.add(one);
    }
    await Promise.all(running);
  }
}
