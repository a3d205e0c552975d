import { Deflater } from "../../chunks/index.js";
import type { Platform } from "../../platform/platform.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";
import { type Entry, nodeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import type { Link } from "../session/link.js";
import type { Settings } from "../settings.js";
import { Window } from "../window.js";
import type { UploadParts } from "./chunking.js";
import { Heritage } from "./heritage.js";
import type { Replacements } from "./replacements.js";
import { Resumptions } from "./resumptions.js";
import { Upload } from "./upload.js";

const LOOKAHEAD_STORES = 600;
const LOOKAHEAD_PARTS = 4;
/** What a colleague waits for starts beside uploads that have this many times as much left. */
const PASS_RATIO = 4;
/** Uploads that wait for a list let the next begin, as far as the link could carry them whole in this time. */
const OVERLAP_ROUND_TRIPS = 32;
const MAX_OVERLAP_BYTES = 16 * 1024 * 1024;
/** What head starts have on its way is held in memory, beside the stores' parts. */
const MAX_HEAD_START_BYTES = 8 * 1024 * 1024;

export interface UploadsParts extends Pick<UploadParts, "filled" | "originals"> {
  readonly platform: Platform;
  readonly log: Log;
  readonly metadata: Metadata;
  readonly replacements: Replacements;
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  settings(): Settings;
  /** False while an update has to be held back. */
  isDue(entry: Entry): boolean;
}

/** Gets the contents of one session's stores ready, a little ahead of their turn. */
export class Uploads {
  readonly #uploads = new Map<Entry, Upload>();
  /** Stores whose first attempt relied on chunks that the server did not have. */
  readonly #plain = new WeakSet<Entry>();
  readonly #newBytes = new WeakMap<Entry, number>();
  readonly #resumptions: Resumptions;
  readonly uploadParts: UploadParts;

  constructor(
    private readonly link: Link,
    private readonly parts: UploadsParts,
    changed: () => void,
  ) {
    const limit = (): number => link.pace("up").windowBytes;
    const [shared, unshared] = [new Window(limit), new Window(limit)];
    const early = new Window(() => Math.min(MAX_HEAD_START_BYTES, limit()));
    const { platform, replacements, originals, cache, index, settings, filled } = parts;
    this.#resumptions = new Resumptions(link);
    const windowOf = (traffic: Traffic): Window =>
      traffic === "prefetch" ? early : traffic === "store-unshared" ? unshared : shared;
    const { clock, workers } = platform;
    const deflater = new Deflater(workers);
    this.uploadParts = {
      link,
      clock,
      workers,
      deflater,
      cache,
      index,
      originals,
      settings,
      windowOf,
      changed,
      filled,
      replacedBy: (node) => replacements.of(node),
    };
  }

  of(entry: Entry): Upload | undefined {
    return this.#uploads.get(entry);
  }

  drop(entry: Entry): void {
    this.#uploads.get(entry)?.cancel();
    this.#uploads.delete(entry);
  }

  /** Has a store's next attempt send every byte. False if the last one did so already. */
  retryPlain(entry: Entry): boolean {
    if (this.#plain.has(entry)) return false;
    this.#plain.add(entry);
    return true;
  }

  end(): void {
    for (const upload of this.#uploads.values()) upload.cancel();
  }

  progress(): Map<Entry, number> {
    return new Map([...this.#uploads].map(([entry, { sentBytes }]) => [entry, sentBytes]));
  }

  /** Whether it is a store that is landing, with small contents behind it that could use the link meanwhile. */
  isInTheWay(entry: Entry): boolean {
    if (!this.#uploads.get(entry)?.isLanding) return false;
    for (const [other, upload] of this.#uploads) if (upload.isInline && other.id > entry.id) return true;
    return false;
  }

  /** Starts on the stores at the head of a queue. Large ones go one after another, so that the first is not slowed. */
  prepare(queue: ReadonlySet<Entry>, traffic: "store-shared" | "store-unshared"): void {
    if (queue.size === 0) return;
    const isUrgent = traffic === "store-shared";
    const { partBytes, roundTripBytes } = this.link.pace("up");
    let bytesLeft = LOOKAHEAD_PARTS * partBytes;
    let overlapBytes = Math.min(MAX_OVERLAP_BYTES, OVERLAP_ROUND_TRIPS * roundTripBytes);
    let storesLeft = LOOKAHEAD_STORES;
    let unsentBytes = isUrgent ? this.#leastUnsentBytes() : Number.POSITIVE_INFINITY;
    for (const entry of queue) {
      const { contents, record, id } = entry;
      if (!contents) continue;
      if (bytesLeft <= 0 || --storesLeft < 0 || !(entry.urgent || this.parts.isDue(entry))) return;
      let upload = this.#uploads.get(entry);
      if (!upload) {
        if (Upload.isSentAhead(contents.size) && (!this.#mayStart(entry, unsentBytes) || this.#isEarly(entry)))
          continue;
        const plain = this.#plain.has(entry);
        const held = plain ? undefined : this.#resumptions.take(entry, queue);
        upload = new Upload(
          this.uploadParts,
          { node: nodeOf(record.update), version: id, contents, writtenAtNs: record.update.timeNs, held, plain },
          traffic,
        );
        this.#uploads.set(entry, upload);
        if (entry.pulled) upload.pull();
        entry.attempted = true;
        entry.started ||= !upload.isInline;
      }
      if (upload.isInline) bytesLeft -= upload.prepared?.bytes ?? contents.size;
      else if (upload.awaitsList && contents.size <= overlapBytes) overlapBytes -= contents.size;
      else if (!upload.isIssued) {
        if (!isUrgent) return;
        unsentBytes = Math.min(unsentBytes, contents.size - upload.sentBytes);
      }
    }
  }

  /** Of the large urgent stores that have parts to send. */
  #leastUnsentBytes(): number {
    let bytes = Number.POSITIVE_INFINITY;
    for (const [{ urgent, contents }, upload] of this.#uploads)
      if (urgent && contents && !upload.isInline && !upload.isIssued && !upload.awaitsList)
        bytes = Math.min(bytes, contents.size - upload.sentBytes);
    return bytes;
  }

  /** Whether a large store may start beside one with `unsentBytes`. One of like size waits, and can then refer to that one's chunks. */
  #mayStart(entry: Entry, unsentBytes: number): boolean {
    const { pulled, contents } = entry;
    if (unsentBytes === Number.POSITIVE_INFINITY) return true;
    if (!pulled || !contents) return false;
    const { cache, index, settings } = this.parts;
    const bytes =
      this.#newBytes.get(entry) ?? (settings().deltas ? new Heritage(cache, index, contents).newBytes : contents.size);
    this.#newBytes.set(entry, bytes);
    return PASS_RATIO * bytes <= unsentBytes;
  }

  #isEarly(store: Entry): boolean {
    return this.#awaitsItsBase(store) || this.parts.log.order.rightsFor(store) !== undefined;
  }

  /** A change in place to a version that is on its way is sent once that has committed, or it would repeat that one's changes. */
  #awaitsItsBase({ record: { update }, contents }: Entry): boolean {
    if (update.kind !== "store" || !this.parts.settings().deltas) return false;
    for (const [other, upload] of this.#uploads)
      if (!upload.isInline && other.contents?.blob === contents?.blob && update.seen.includes(other.id)) return true;
    return false;
  }
}
