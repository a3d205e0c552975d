import type { Timer } from "../../platform/clock.js";
import { formatBytes } from "../../platform/units.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import { FsError, messageOf } from "../../protocol/errors.js";
import type { Id } from "../../protocol/ids.js";
import type { Availability, PinStatus } from "../client.js";
import { type CachedVersion, holdersOf } from "../contents/content-cache.js";
import { pathText } from "../status.js";
import type { Store } from "../store/store.js";
import { type ArrivalParts, Arrivals } from "./arrivals.js";
import { PinRoots, type Route } from "./pin-roots.js";
import { NODE_OVERHEAD_BYTES, PINNABLE_SHARE, type PinnedFileParts, PinnedFiles, RETRY_MS } from "./pinned-files.js";
import { REVIEW_MS, TreeWalker, type WalkerParts } from "./tree-walker.js";

/** Changes that come within this time are looked at together. */
const SETTLE_MS = 50;

export interface PinParts extends WalkerParts, PinnedFileParts, ArrivalParts {
  readonly store: Store;
}

/** Trees that are kept whole and current in the cache. Callbacks say where to look, and a review now and then looks everywhere. */
export class Pins {
  readonly #roots: PinRoots;
  readonly #members: PinnedFiles;
  readonly #walker: TreeWalker;
  readonly #arrivals: Arrivals;
  readonly #changed = new Set<Id>();
  readonly #counting = new Map<Id, Promise<Omit<Availability, "isPinned">>>();
  #reviewIsDue = true;
  #reviewAtMs = 0;
  #isLooking = false;
  #problem: string | undefined;
  #next: { readonly timer: Timer; readonly atMs: number } | undefined;
  #closed = false;

  constructor(private readonly parts: PinParts) {
    this.#roots = new PinRoots(parts.store, parts.view);
    this.#members = new PinnedFiles(parts);
    this.#walker = new TreeWalker(parts);
    this.#arrivals = new Arrivals(parts);
    parts.cache.onForgotten = (cached) => {
      if (!this.#roots.isEmpty)
        this.changed(holdersOf(cached).filter((id) => parts.view.node(id)?.version === cached.version));
    };
  }

  /** Lists the tree, and refuses it if it cannot fit. Its contents then come in the background. */
  async pin(id: Id): Promise<void> {
    const { space, store, view } = this.parts;
    const { neededBytes, isApart } = await this.#measure(id);
    if (this.#closed) throw new FsError("EHOSTDOWN", "the client is closing");
    if (!this.#roots.exists(id)) throw new FsError("ENOENT", "that has been deleted");
    const roomBytes = Math.floor(space.limitBytes * PINNABLE_SHARE);
    if (neededBytes > roomBytes)
      throw new FsError(
        "ENOSPC",
        `the pins would need ${formatBytes(neededBytes)}, and a cache of ${formatBytes(space.limitBytes)} has room for ${formatBytes(roomBytes)} of them`,
      );
    const hasMoved = this.#roots.follow();
    this.#roots.add(id);
    // A directory may hold files that other pins have found, and only a review counts them for this one too.
    if (hasMoved || (!isApart && isDirectory(view.node(id)?.mode ?? 0))) this.#reviewIsDue = true;
    this.#changed.add(id);
    this.#lookIn(0);
    await store.checkpoint();
  }

  async unpin(id: Id): Promise<void> {
    this.#roots.follow();
    if (!this.#roots.delete(id)) {
      const [root] = this.#roots.above(id);
      const why =
        root === undefined ? "that is not pinned" : `that is pinned as part of /${pathText(this.parts.view, root)}`;
      throw new FsError("EINVAL", why);
    }
    this.#members.release(() => true);
    this.parts.cache.ages.stopSparing();
    this.#arrivals.clear();
    this.review();
    await this.parts.store.checkpoint();
  }

  get isEmpty(): boolean {
    return this.#roots.isEmpty;
  }

  /** Whether eviction must leave a version alone. */
  keeps(cached: CachedVersion): boolean {
    if (this.#roots.isEmpty) return false;
    return holdersOf(cached).some((id) => {
      const record = this.parts.metadata.get(id);
      return (record?.node.version === cached.version || record?.held === cached.version) && this.#isPinned(id);
    });
  }

  /** Nodes have changed, here or on the server. */
  changed(ids: readonly Id[]): void {
    if (this.#roots.isEmpty) return;
    for (const id of ids) if (this.#members.has(id) || this.#isPinned(id)) this.#changed.add(id);
    if (ids.some((id) => this.#roots.isAttachedIn(id))) this.review();
    else if (this.#changed.size > 0) this.#lookIn(SETTLE_MS);
  }

  /** Looks at every pinned tree again. */
  review(): void {
    this.#reviewIsDue = true;
    if (!this.#roots.isEmpty) this.#lookIn(0);
  }

  status(): PinStatus[] {
    if (this.#roots.follow()) this.review();
    const progress = this.#members.progress();
    return this.#roots
      .ids()
      .filter((id) => this.#roots.exists(id))
      .map((id) => {
        const { missingFiles = 0, missingBytes = 0, problem = this.#problem } = progress.get(id) ?? {};
        const isCurrent = this.#isChecked && missingFiles === 0;
        return { path: pathText(this.parts.view, id), isCurrent, missingFiles, missingBytes, problem };
      });
  }

  /** Callers who ask about one tree at the same time share a count, since a large one takes a while. */
  async availability(id: Id): Promise<Availability> {
    const counting = this.#counting.get(id) ?? this.#walker.count(id).finally(() => this.#counting.delete(id));
    this.#counting.set(id, counting);
    const isPinned = this.#isPinned(id);
    return { ...(await counting), isPinned };
  }

  close(): void {
    this.#closed = true;
    this.#next?.timer.cancel();
    this.#walker.close();
    this.#members.close();
  }

  /** All that is in the pinned trees has been found. */
  get #isChecked(): boolean {
    return !this.#reviewIsDue && !this.#isLooking && this.#changed.size === 0;
  }

  /** The room that the pins would need with one more. It is apart if it is known to have nothing in common with the others. */
  async #measure(id: Id): Promise<{ neededBytes: number; isApart: boolean }> {
    const { sessions, view } = this.parts;
    const found = new Set<Id>();
    let neededBytes = 0;
    const visit = (member: Id): void => {
      if (!found.has(member)) neededBytes += (view.node(member)?.size ?? 0) + NODE_OVERHEAD_BYTES;
      found.add(member);
    };
    await sessions.of(id).require(() => this.#walker.walk([id], { traffic: "fetch-directory", visit }));
    if (this.#isChecked && ![...found].some((member) => this.#members.has(member)))
      return { neededBytes: neededBytes + this.#members.bytes, isApart: true };
    await this.#walker.walk(this.#roots.ids(), { visit, skips: (member) => found.has(member) });
    return { neededBytes, isApart: false };
  }

  #isPinned(id: Id): boolean {
    return this.#roots.above(id).length > 0 || (this.#members.has(id) && this.#hasOtherLinks(id));
  }

  /** Such a file may be in a pinned tree although the name in its attributes is not. */
  #hasOtherLinks(id: Id): boolean {
    const node = this.parts.view.node(id);
    return node !== undefined && isRegular(node.mode) && node.links > 1;
  }

  #lookIn(delayMs: number): void {
    const { clock } = this.parts;
    const atMs = clock.nowMs() + delayMs;
    if (this.#closed || this.#isLooking || (this.#next && this.#next.atMs <= atMs)) return;
    this.#next?.timer.cancel();
    this.#next = { atMs, timer: clock.after(delayMs, () => void this.#look()) };
  }

  async #look(): Promise<void> {
    const { sessions, clock } = this.parts;
    this.#next = undefined;
    if (this.#roots.isEmpty || !sessions.best.link) return;
    this.#isLooking = true;
    try {
      await this.#findMembers();
      this.#problem = undefined;
    } catch (error) {
      this.#problem = messageOf(error);
      this.#reviewIsDue = true;
    }
    this.#isLooking = false;
    if (this.#problem !== undefined) this.#lookIn(RETRY_MS);
    else if (this.#reviewIsDue || this.#changed.size > 0) this.#lookIn(SETTLE_MS);
    else this.#lookIn(Math.max(0, this.#reviewAtMs - clock.nowMs()));
  }

  async #findMembers(): Promise<void> {
    const { clock } = this.parts;
    const [roots, members] = [this.#roots, this.#members];
    const isReview = this.#reviewIsDue || clock.nowMs() >= this.#reviewAtMs;
    const from = isReview ? roots.ids() : [...this.#changed];
    if (isReview) this.#reviewAtMs = clock.nowMs() + REVIEW_MS;
    this.#reviewIsDue = false;
    this.#changed.clear();
    if (isReview) this.#arrivals.clear();

    const found = new Set<Id>();
    const visit = (id: Id): void => {
      const above = roots.exists(id) ? roots.above(id) : [];
      if (above.length > 0 || this.#hasOtherLinks(id)) {
        found.add(id);
        members.adopt(id, above.length > 0 ? above : roots.ids());
        members.fetchMissing();
      } else if (!isReview && roots.exists(id) && members.has(id)) {
        // It has been moved out, with all that is under it.
        this.#reviewIsDue = true;
      }
    };
    await this.#walker.walk(from, {
      traffic: "prefetch",
      visit,
      skips: (id) => !isReview && members.has(id),
      newIn: (id) => (isReview ? undefined : this.#arrivals.take(id)),
    });
    members.release((id) => !found.has(id), isReview ? undefined : from);

    await Promise.all(roots.routes().map((route) => this.#lookUp(route)));
    if (this.#closed) return;
    if (roots.follow()) this.#reviewIsDue = true;
    for (const id of from) if (!roots.exists(id) && roots.has(id)) roots.delete(id);
  }

  async #lookUp([directory, ...names]: Route): Promise<void> {
    const { resolver, view } = this.parts;
    let id = directory;
    for (const name of names) {
      await resolver.name(id, name);
      const node = view.node(view.resolvedEntry(id, name));
      if (!node || !isDirectory(node.mode)) return;
      id = node.mount?.root ?? node.id;
    }
  }
}
