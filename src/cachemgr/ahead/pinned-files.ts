import { type Clock, sleep, type Timer } from "../../platform/clock.js";
import { type Attributes, isRegular } from "../../protocol/attributes.js";
import { messageOf } from "../../protocol/errors.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { type ContentCache, holdersOf } from "../contents/content-cache.js";
import type { Relays } from "../contents/relays.js";
import type { Space } from "../contents/space.js";
import type { OpenFiles } from "../files/open-files.js";
import { MAX_SHRINKING } from "../log/starvation.js";
import { type Metadata, placeKey } from "../names/metadata.js";
import type { Refresher } from "../names/refresher.js";
import type { View } from "../names/view.js";
import { recent } from "../recent.js";
import type { Sessions } from "../session/sessions.js";
import type { Waiting } from "../waiting.js";
import type { BackgroundFetcher } from "./background-fetcher.js";
import { Rota } from "./rota.js";

/** Pins leave the rest of the cache for the files that programs have open, and for unsent writes. */
export const PINNABLE_SHARE = 0.9;
/** What any node is reckoned to take in the cache, beyond its contents. */
export const NODE_OVERHEAD_BYTES = 2048;
export const RETRY_MS = 10_000;
const FILES_PER_TURN = 64;
const OUTGROWN = "the pinned files have outgrown the cache";

export interface PinnedFileParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly metadata: Metadata;
  readonly view: View;
  readonly refresher: Refresher;
  readonly files: OpenFiles;
  readonly cache: ContentCache;
  readonly relays: Relays;
  readonly space: Space;
  readonly fetcher: BackgroundFetcher;
}

interface Missing {
  /** The pins that wait for it. */
  readonly roots: readonly Id[];
  bytes: number;
  problem?: string;
}

/** All that has been found in pinned trees, and the fetching of what the cache lacks of it. */
export class PinnedFiles {
  /** The room that each takes. */
  readonly #members = new Map<Id, number>();
  readonly #missing = new Map<Id, Missing>();
  /** Missing files that are to be tried now, by pin. Those that fail wait for the next retry. */
  readonly #queue = new Rota();
  readonly #fetching = new Map<Id, Missing>();
  /** The places whose last download a newer version has cut short, and those whose next is under way. */
  readonly #outrun = recent<string, true>(10_000);
  readonly #finishing = new Set<string>();
  #memberBytes = 0;
  #missingBytes = 0;
  #isPumping = false;
  #retry: Timer | undefined;
  #closed = false;

  constructor(private readonly parts: PinnedFileParts) {}

  /** The room that they all take. */
  get bytes(): number {
    return this.#memberBytes;
  }

  has(id: Id): boolean {
    return this.#members.has(id);
  }

  adopt(id: Id, roots: readonly Id[]): void {
    const bytes = (this.parts.view.node(id, true)?.size ?? 0) + NODE_OVERHEAD_BYTES;
    this.#memberBytes += bytes - (this.#members.get(id) ?? 0);
    this.#members.set(id, bytes);
    this.#note(id, roots);
    this.#enqueue(id);
  }

  /** Forgets the members for which `test` holds. */
  release(test: (id: Id) => boolean, ids: Iterable<Id> = this.#members.keys()): void {
    for (const id of ids) {
      if (!test(id)) continue;
      this.#memberBytes -= this.#members.get(id) ?? 0;
      this.#members.delete(id);
      this.#forget(id);
    }
  }

  /** What each pin still lacks. */
  progress(): Map<Id, { missingFiles: number; missingBytes: number; problem?: string }> {
    const totals: ReturnType<PinnedFiles["progress"]> = new Map();
    for (const id of this.#fetching.keys()) {
      const missing = this.#missing.get(id);
      if (missing) this.#measure(missing, this.#lacking(id));
    }
    for (const { roots, bytes, problem } of this.#missing.values()) {
      for (const root of roots) {
        const total = totals.get(root) ?? { missingFiles: 0, missingBytes: 0 };
        total.missingFiles++;
        total.missingBytes += bytes;
        total.problem ??= problem;
        totals.set(root, total);
      }
    }
    return totals;
  }

  fetchMissing(): void {
    if (!this.#isPumping) void this.#pump();
  }

  close(): void {
    this.#closed = true;
    this.#retry?.cancel();
  }

  /** The latest version, unless it is cached. It may be one that a colleague has only announced. */
  #lacking(id: Id): Attributes | undefined {
    const node = this.parts.view.node(id);
    const isFile = node && node.links > 0 && isRegular(node.mode) && node.version !== NONE;
    return isFile && this.parts.files.cachedBytes(node) < node.size ? node : undefined;
  }

  #note(id: Id, roots: readonly Id[], problem?: string): void {
    const node = this.#lacking(id);
    this.#forget(id);
    if (!node) {
      this.#claim(id);
      return;
    }
    const missing = { roots, bytes: 0, problem };
    this.#missing.set(id, missing);
    this.#measure(missing, node);
  }

  /** Its contents may be cached in another file's name. */
  #claim(id: Id): void {
    const { cache, view } = this.parts;
    const cached = cache.find(view.node(id)?.version ?? NONE);
    if (!cached || holdersOf(cached).includes(id)) return;
    const others = cached.pinnedAs?.filter((other) => view.node(other)?.version === cached.version) ?? [];
    cache.notePinned(cached, [...others, id]);
  }

  #measure(missing: Missing, node: Attributes | undefined): void {
    const bytes = node ? node.size - this.parts.files.cachedBytes(node) : 0;
    this.#missingBytes += bytes - missing.bytes;
    missing.bytes = bytes;
  }

  #forget(id: Id): void {
    this.#missingBytes -= this.#missing.get(id)?.bytes ?? 0;
    this.#missing.delete(id);
  }

  #enqueue(id: Id): void {
    const missing = this.#missing.get(id);
    if (missing) this.#queue.add(missing.roots.at(-1) ?? NONE, id, missing.bytes + NODE_OVERHEAD_BYTES);
  }

  async #pump(): Promise<void> {
    const { clock, sessions, fetcher } = this.parts;
    const canFetch = (): boolean => !this.#closed && sessions.best.link !== undefined && !sessions.best.isSilent;
    let started = 0;
    this.#isPumping = true;
    while (!this.#queue.isEmpty) {
      if (++started % FILES_PER_TURN === 0) await sleep(clock, 0);
      while (canFetch() && fetcher.window.isFull) await fetcher.window.freed();
      if (!canFetch()) break;
      const id = this.#queue.take() as Id;
      const missing = this.#missing.get(id);
      if (missing && !this.#fetching.has(id)) void this.#fetch(id, missing);
    }
    this.#isPumping = false;
    if (!this.#queue.isEmpty) this.#retryLater();
  }

  async #fetch(id: Id, missing: Missing): Promise<void> {
    const { space, files } = this.parts;
    const node = this.#lacking(id);
    let takenBytes = this.#memberBytes - this.#missingBytes + missing.bytes;
    for (const { bytes } of this.#fetching.values()) takenBytes += bytes;
    let problem = takenBytes > space.limitBytes * PINNABLE_SHARE ? OUTGROWN : undefined;
    if (node && !problem && !files.isCached(node) && !this.#finishing.has(placeKey(node))) {
      this.#fetching.set(id, missing);
      problem = await (this.#outrun.has(placeKey(node)) ? this.#finish(node) : this.#download(node)).catch(messageOf);
      this.#fetching.delete(id);
    }
    const roots = this.#missing.get(id)?.roots;
    if (this.#closed || !roots) return;
    const latest = this.#lacking(id);
    const isReplaced = latest !== undefined && latest.version !== node?.version;
    this.#note(id, roots, isReplaced ? undefined : problem);
    if (isReplaced) {
      this.#enqueue(id);
      this.fetchMissing();
    } else if (latest) this.#retryLater();
  }

  /** Gives up when a newer version comes. Resolves with any problem. */
  async #download(node: Attributes): Promise<string | undefined> {
    const { id, version } = node;
    const isWanted = (): boolean => this.#members.has(id) && this.#lacking(id)?.version === version;
    try {
      // Without a wait, the fetch takes its part of the window before the next file is started.
      const uploading = this.#awaitUpload(node);
      if (uploading) await uploading;
      return isWanted() ? await this.#fetchAll(node, isWanted) : undefined;
    } finally {
      if (!isWanted() && !this.parts.files.isCached(node)) this.#outrun.set(placeKey(node), true);
    }
  }

  /** Goes on although newer versions come, or a file that changes faster than it downloads would never get newer here. */
  async #finish(node: Attributes): Promise<string | undefined> {
    const { view, files, metadata } = this.parts;
    const { id, parent, name } = node;
    const holder = (): Id => view.resolvedEntry(parent, name);
    const isWanted = (): boolean => {
      if (holder() === NONE || !(this.#members.has(parent) || this.#members.has(holder()))) return false;
      // Unless the latest is here already, or much quicker to get. An empty one is probably about to be filled.
      return !view.node(holder())?.size || MAX_SHRINKING * (this.#lacking(holder())?.size ?? 0) >= node.size;
    };
    this.#finishing.add(placeKey(node));
    try {
      if (files.isCached(view.node(id, true) ?? node)) await this.#awaitUpload(node);
      const committed = view.node(id, true);
      const problem = committed && (await this.#fetchAll(committed, isWanted));
      if (committed && files.isCached(committed)) metadata.holdForSuccessor(committed);
      if (view.node(id)?.version === node.version) this.#outrun.delete(placeKey(node));
      return problem;
    } finally {
      this.#finishing.delete(placeKey(node));
      if (holder() !== id) this.#enqueue(holder());
      this.fetchMissing();
    }
  }

  #awaitUpload({ id, version, size }: Attributes): Waiting {
    const { relays, sessions, refresher } = this.parts;
    void relays.follow(id, undefined, size);
    return sessions.promisesOf(id).unsent(id) && refresher.latest(id, version, 0, async () => {});
  }

  async #fetchAll({ id, size }: Attributes, isWanted: () => boolean): Promise<string | undefined> {
    const outcome = await this.parts.fetcher.fetch(id, [[0, size]], { isGuess: false, isWanted });
    return outcome === "full" ? "the cache is full of open files and unsent data" : undefined;
  }

  #retryLater(): void {
    if (this.#closed) return;
    this.#retry ??= this.parts.clock.after(RETRY_MS, () => {
      this.#retry = undefined;
      for (const id of this.#missing.keys()) this.#enqueue(id);
      this.fetchMissing();
    });
  }
}
