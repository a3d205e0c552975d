import { type ChunkRef, isHole, joinParts, totalSize } from "../../chunks/index.js";
import { freeBlockOf } from "../../platform/memory.js";
import { MAX_SMALL_BYTES } from "../../prefetch/kinds.js";
import type { Id } from "../../protocol/ids.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Contents as WireContents } from "../../protocol/services.js";
import type { Pace } from "../session/link.js";
import type { Session } from "../session/session.js";
import { travelsWhole } from "../settings.js";
import { ignore } from "../waiting.js";
import { savePeriodMs, unpackArrival } from "./arrival.js";
import type { Contents } from "./blob.js";
import { ChunkLists, cutAtLists, LIST_BYTES, type PlacedChunk, runsOf } from "./chunk-lists.js";
import type { CachedVersion } from "./content-cache.js";
import { Elsewhere, type ElsewhereParts } from "./elsewhere.js";
import { Extents } from "./extents.js";
import { type Matches, NO_MATCHES } from "./matcher.js";
import type { Relay } from "./relay.js";
import { Succession, type SuccessionParts } from "./succession.js";
import { Transfers } from "./transfers.js";

/** A file up to this size is asked for whole, as a small one is, if it is new to the cache and takes a few round trips. */
const MAX_QUICK_FILE_BYTES = 256 * 1024;
const QUICK_ROUND_TRIPS = 3;
/** So much of a read is asked for together with the list, at the risk that the cache has it in another file. */
const HEAD_BYTES = 32 * 1024;
const MAX_SCOUTED_BYTES = LIST_BYTES / 8;
/** Room for several of the largest reads, however small the cache. */
const MIN_OVERSHOOT_BYTES = 4 * 1024 * 1024;
const MAX_OVERSHOOT_BYTES = 32 * 1024 * 1024;

export interface DownloadParts extends SuccessionParts, ElsewhereParts {
  completed(target: Target): void;
  received(fileBytes: number, reply: WireContents): void;
}

export interface Target {
  readonly node: Id;
  readonly version: Id;
  readonly size: number;
  readonly mtimeNs: bigint;
}

/** A committed version in the cache, and the fetching of whatever is missing of it. */
export class Download {
  contents: Contents;
  users = 0;
  /** Only parts of it are likely to be wanted. */
  isSampled = false;
  /** Hears of each part that the server has sent. */
  onPart: () => void = ignore;
  readonly session: Session;
  readonly succession: Succession | undefined;
  readonly #lists: ChunkLists;
  readonly #transfers: Transfers;
  readonly #elsewhere: Elsewhere;
  #unsavedBytes = 0;
  #saveAtMs: number;
  #closed = false;
  /** Whole contents may have holes, which a partial copy's map cannot tell from what it lacks. */
  #whole = false;
  /** What has arrived, and the holes that are known. */
  #present: Extents;
  /** Nobody has wanted it yet. */
  #isGuess = true;

  constructor(
    private readonly parts: DownloadParts,
    readonly target: Target,
  ) {
    this.session = parts.sessions.of(target.node);
    this.#lists = new ChunkLists(
      this.session,
      target,
      (offset, chunks) => this.#match(offset, chunks),
      (start, end) => this.succession?.listOf(start, end),
    );
    this.#transfers = new Transfers(this.session, target, (reply) => this.#receive(reply));
    this.#saveAtMs = parts.platform.clock.nowMs() + savePeriodMs(0);
    this.#elsewhere = new Elsewhere(parts, target);
    const cached = parts.cache.find(target.version);
    this.contents = cached ? parts.cache.pin(cached) : this.#empty();
    this.#present = new Extents(cached?.extents);
    if (cached && !cached.partial) this.#whole = true;
    else this.succession = Succession.of(parts, this);
  }

  get isComplete(): boolean {
    return this.#whole || this.target.size === 0;
  }

  get isGuess(): boolean {
    return this.#isGuess;
  }

  /** Some of it has come from other versions in the cache. */
  get hasFoundLocally(): boolean {
    return this.#elsewhere.hasSupplied;
  }

  get isFetching(): boolean {
    return !this.#transfers.isEmpty;
  }

  /** While it is incomplete: the version of its file that the cache last held. */
  get older(): CachedVersion | undefined {
    const { node, version } = this.target;
    const held = this.isComplete ? undefined : this.parts.olderVersion(node);
    return held === undefined || held === version ? undefined : this.parts.cache.find(held);
  }

  /** In bytes of this version. Undefined without a link. */
  get pace(): Pace | undefined {
    return this.#transfers.pace;
  }

  get hasLeads(): boolean {
    return this.#transfers.hasLeads;
  }

  /** A fetch of any part brings all of it. */
  get isAskedForWhole(): boolean {
    const { size } = this.target;
    if (travelsWhole(this.parts.settings(), size)) return true;
    if (size <= MAX_SMALL_BYTES) return !this.#elsewhere.mayBeDuplicate;
    if (size > MAX_QUICK_FILE_BYTES || this.isSampled) return false;
    if (!this.#lists.isEmpty || this.#present.count > 0 || this.#elsewhere.isPromising) return false;
    return size <= QUICK_ROUND_TRIPS * (this.session.link?.pace("down").roundTripBytes ?? 0);
  }

  /** Someone wants it, so it is as worth keeping as anything. */
  use(): void {
    this.#isGuess = false;
    const cached = this.parts.cache.find(this.target.version);
    if (cached) this.parts.cache.touch(cached);
  }

  has(start: number, end: number): boolean {
    return this.isComplete || this.#present.covers(start, Math.min(end, this.target.size));
  }

  /** The first offset that has not arrived, or else the size. */
  get firstMissing(): number {
    const { size } = this.target;
    return (
      (this.isComplete ? undefined : this.#present.segments(0, size).find(([, , at]) => at === undefined)?.[0]) ?? size
    );
  }

  /** Resolves when a range has arrived. In a full cache it may be gone again, so callers look. A lead may be dropped. */
  async fetch(start: number, wantedEnd: number, traffic: Traffic, isLead = false): Promise<void> {
    const { size } = this.target;
    const end = Math.min(wantedEnd, size);
    if (start >= end || this.has(start, end)) return;
    if (this.isAskedForWhole) {
      if (this.#transfers.isEmpty) this.#transfer(0, size, traffic);
      return this.#transfers.ended(0, size, traffic);
    }
    const windows: Promise<void>[] = [];
    for (const [low, high] of cutAtLists(start, end))
      if (!this.has(low, high)) windows.push(this.#fetchWithin(low, high, traffic, isLead));
    await Promise.all(windows);
  }

  dropLeads(): boolean {
    return this.#transfers.dropLeads();
  }

  /** A fetch at `offset` is likely to follow, and should not have to wait for its list. */
  expect(offset: number, traffic: Traffic): void {
    if (offset >= this.target.size || this.isAskedForWhole || this.has(offset, offset + 1)) return;
    void this.#lists.around(offset, traffic);
  }

  /** Fetches the list around `offset` and, if the cache seems to lack only a few of its chunks, those. */
  async scout(offset: number): Promise<void> {
    await this.succession?.comparing;
    if (this.#closed || this.has(offset, offset + LIST_BYTES)) return;
    const { chunks, matches } = await this.#lists.around(offset, "prefetch");
    const isLacking = (chunk: PlacedChunk): boolean =>
      this.#isNeeded(chunk) && !matches(chunk) && !this.parts.relays.covers(this.target.version, chunk);
    const lacking = this.#closed ? [] : chunks.filter(isLacking);
    if (totalSize(lacking) <= MAX_SCOUTED_BYTES) this.#transferChunks(lacking, "prefetch");
  }

  /** Takes those of its consecutive chunks from `offset` that the cache has elsewhere, and asks for none. */
  async gather(offset: number, chunks: readonly PlacedChunk[]): Promise<void> {
    const needed = chunks.filter((chunk) => !this.#closed && this.#isNeeded(chunk));
    await Promise.all(this.#copy(this.#elsewhere.find(this.contents, needed, this.#match(offset, chunks))));
  }

  /** Takes chunks that the server sent. */
  async absorb(reply: WireContents): Promise<void> {
    const bytes = await unpackArrival(this.parts.platform.workers, reply, this.target.size, {
      data: (offset, chunks, data) => this.#put(offset, chunks, data),
      hole: (start, end) => this.#arrived(start, end),
    });
    this.parts.received(bytes, reply);
  }

  /** The version lies under these extents, and a backfill brings whatever has not arrived. */
  completeAs(extents: Extents): void {
    this.contents = { ...this.contents, extents };
    this.#arrived(0, this.target.size);
  }

  /** All of the version lies in these contents, whose pin is taken over. */
  completeIn(contents: Contents): void {
    const old = this.contents;
    this.contents = contents;
    try {
      this.#arrived(0, this.target.size);
    } finally {
      this.parts.cache.unpin(old.blob);
    }
  }

  /** Throws away the local copy, because it is damaged or its room is needed. */
  restart(): void {
    const old = this.contents;
    this.parts.cache.drop(this.target.version);
    this.contents = this.#empty();
    this.#present = new Extents();
    this.#whole = false;
    this.#unsavedBytes = 0;
    this.parts.cache.unpin(old.blob);
  }

  /** Stops what is on its way, and keeps what has come. */
  close(): void {
    this.#closed = true;
    this.#transfers.cancel();
    this.#lists.cancel();
    this.succession?.cancel();
    if (this.#unsavedBytes > 0) this.#save();
    this.parts.cache.unpin(this.contents.blob);
  }

  /** Whether the link would stand idle for the list, and that costs more than a head that was not needed. */
  #isHeadWorthAsking(start: number, traffic: Traffic): boolean {
    if (traffic !== "fetch-data" || this.#lists.has(start) || this.has(start, start + 1) || this.isFetching)
      return false;
    if (this.#elsewhere.isPromising) return false;
    const roundTripBytes = this.session.link?.pace("down").roundTripBytes ?? 0;
    // Zero until enough has arrived to tell.
    return roundTripBytes === 0 || roundTripBytes >= HEAD_BYTES;
  }

  #empty(): Contents {
    return { blob: this.parts.cache.newBlob(), size: this.target.size, extents: new Extents() };
  }

  /** For a range within one list. */
  async #fetchWithin(start: number, end: number, traffic: Traffic, isLead: boolean): Promise<void> {
    const asksForHead = this.#isHeadWorthAsking(start, traffic);
    const list = this.#lists.around(start, traffic);
    if (asksForHead) this.#transfer(start, Math.min(end, start + HEAD_BYTES), traffic);
    const { chunks, matches } = await list;
    const needed: PlacedChunk[] = [];
    let [low, high] = [start, end];
    for (const chunk of chunks) {
      const [from, to] = [chunk.offset, chunk.offset + chunk.size];
      if (isHole(chunk)) this.#arrived(from, to);
      if (to <= start || from >= end || this.#closed) continue;
      if (!isHole(chunk)) [low, high] = [Math.min(low, from), Math.max(high, to)];
      if (this.#isNeeded(chunk)) needed.push(chunk);
    }
    const local = this.#elsewhere.find(this.contents, needed, matches);
    const relay = this.parts.relays.of(this.target.version);
    const remote = needed.filter((chunk) => !local.has(chunk));
    const coming = remote.filter(({ offset }) => relay?.isBringing(offset));
    const relayed = relay && coming.length > 0 ? this.#awaitRelay(relay, coming, traffic, isLead) : undefined;
    const rest = remote.filter((chunk) => !coming.includes(chunk));
    this.#transferChunks(rest, traffic, isLead);
    await Promise.all([...this.#copy(local), this.#transfers.ended(low, high, traffic, isLead), relayed]);
  }

  /** To cancel its last replies and ask again would cost a round trip, and the bytes that are on the link. */
  async #awaitRelay(relay: Relay, chunks: readonly PlacedChunk[], traffic: Traffic, isLead: boolean): Promise<void> {
    const lacking = (): PlacedChunk[] => (this.#closed ? [] : chunks.filter((chunk) => this.#isNeeded(chunk)));
    await relay.finish(traffic, () => lacking().every((chunk) => relay.stash.has(chunk)));
    const local = this.#elsewhere.find(this.contents, lacking(), NO_MATCHES);
    this.#transferChunks(
      lacking().filter((chunk) => !local.has(chunk)),
      traffic,
      isLead,
    );
    const ends = chunks.map(({ offset, size }) => this.#transfers.ended(offset, offset + size, traffic, isLead));
    await Promise.all([...this.#copy(local), ...ends]);
  }

  #copy(local: ReadonlyMap<PlacedChunk, Buffer>): Promise<void>[] {
    return runsOf([...local.keys()], LIST_BYTES).map(({ start, chunks }) =>
      this.#put(start, chunks, joinParts(chunks.map((chunk) => local.get(chunk) as Buffer))),
    );
  }

  #match(offset: number, chunks: readonly ChunkRef[]): Matches {
    return this.#closed ? NO_MATCHES : this.#elsewhere.match(offset, chunks, this.#isLinkFast);
  }

  get #isLinkFast(): boolean {
    return this.session.link?.pace("down").isFast ?? false;
  }

  /** Whether it is neither here nor on its way. */
  #isNeeded(chunk: PlacedChunk): boolean {
    const [from, to] = [chunk.offset, chunk.offset + chunk.size];
    return !isHole(chunk) && !this.has(from, to) && !this.#transfers.overlap(from, to);
  }

  #transferChunks(chunks: readonly PlacedChunk[], traffic: Traffic, isLead = false): void {
    const partBytes = this.session.link?.pace("down").partBytes ?? MAX_SMALL_BYTES;
    for (const { start, end } of runsOf(chunks, partBytes)) this.#transfer(start, end, traffic, isLead);
  }

  #transfer(start: number, end: number, traffic: Traffic, isLead = false): void {
    this.parts.relays.of(this.target.version)?.giveWay();
    this.#transfers.start(start, end, traffic, isLead);
  }

  async #receive(reply: WireContents): Promise<void> {
    await this.absorb(reply);
    freeBlockOf(reply.data[0]);
    if (!this.#closed) this.onPart();
  }

  #put(offset: number, refs: readonly ChunkRef[], data: Buffer): Promise<void> {
    return this.parts.space.retrying(() => this.#write(offset, refs, data));
  }

  async #write(offset: number, refs: readonly ChunkRef[], data: Buffer): Promise<void> {
    const { cache, index, space } = this.parts;
    // A reader is never refused: a file that does not fit passes through the cache, a part at a time.
    const fits = this.#isGuess || space.fits(data.length) || (await space.makeRoom(data.length));
    if (this.#closed || this.isComplete) return;
    if (!fits && this.contents.blob.bytes > Math.min(MAX_OVERSHOOT_BYTES, MIN_OVERSHOOT_BYTES + space.limitBytes))
      this.restart();
    const { blob, extents, size } = this.contents;
    for (const [from, to, at] of extents.segments(offset, offset + data.length)) {
      if (at !== undefined) continue;
      cache.write(blob, data.subarray(from - offset, to - offset), from, true);
      extents.map(from, to, from);
      this.#unsavedBytes += to - from;
    }
    this.#elsewhere.arrived(refs);
    if (index.isWorthIndexing(size)) index.add(this.target, offset, refs, this.#isLinkFast);
    this.#arrived(offset, offset + data.length);
  }

  #arrived(start: number, end: number): void {
    if (this.#closed || this.isComplete) return;
    this.#present.map(start, end, start);
    this.#whole = this.#present.count === 1 && this.#present.covers(0, this.target.size);
    if (this.#whole || this.parts.platform.clock.nowMs() >= this.#saveAtMs) this.#save();
    if (!this.#whole) return;
    this.parts.relays.drop(this.target.version);
    this.parts.completed(this.target);
    this.succession?.ended();
  }

  #save(): void {
    const { node, version, mtimeNs } = this.target;
    this.#unsavedBytes = 0;
    this.#saveAtMs = this.parts.platform.clock.nowMs() + savePeriodMs(this.contents.blob.checksums.sums.length);
    this.parts.cache.seal(this.contents.blob);
    this.parts.cache.keep(this.contents, { node, version, mtimeNs, partial: !this.#whole }, this.#isGuess);
  }
}
