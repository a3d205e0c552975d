/**
 * The chunks of the version that an upload replaces, when the cache lacks it. Its list is read from the server a little ahead
 * of the upload, and is only a hint. It is held here and not in the index, where it would displace places that the cache has.
 */
import { type ChunkRef, decodeChunkList, isHole } from "../../chunks/index.js";
import { sleep } from "../../platform/clock.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import { type ChunkPlace, keyOf } from "../contents/chunk-index.js";
import { place, spanOf } from "../contents/chunk-lists.js";
import { recent } from "../recent.js";
import type { Reply, Request } from "../session/link.js";
import type { Waiting } from "../waiting.js";
import type { UploadJob, UploadParts } from "./chunking.js";
import { MIN_SAVED_BYTES, type Replaced } from "./replacements.js";

/** The span of one list until a chunk has matched, and how many of those are tried. */
const TRIAL_BYTES = 4 * 1024 * 1024;
const MAX_TRIALS = 4;
const SPAN_BYTES = 16 * 1024 * 1024;
/** An upload stays this far behind the lists, for chunks that a deletion has moved up. */
const MARGIN_BYTES = 4 * 1024 * 1024;
/** About 128 MB of the file. */
const MAX_PLACES = 8192;
/** The rename of a save follows its last write by less than this. */
const RENAME_MS = 30;

export class Predecessor {
  readonly #places = recent<string, ChunkPlace>(MAX_PLACES);
  #replaced: Replaced | undefined;
  /** While a list is on its way. Resolves when it has come, has failed or is overdue. */
  #coming: Waiting;
  #listedTo = 0;
  #lists = 0;
  #hasMatched = false;
  #hasFailed = false;
  #hasAwaitedRename = false;

  constructor(
    private readonly parts: UploadParts,
    private readonly job: UploadJob,
    private readonly read: (request: Request<"read">) => Promise<Reply<"read">>,
  ) {}

  readonly find = ({ hash }: ChunkRef): ChunkPlace | undefined => {
    const found = this.#places.size > 0 ? this.#places.get(keyOf(hash)) : undefined;
    this.#hasMatched ||= found !== undefined;
    return found;
  };

  /** The upload is about to send this range. It waits for the first list, and for later ones only after a match. */
  reach(start: number, end: number): Waiting {
    // A rename may come after the upload has begun.
    this.#replaced ??= this.#choose(start);
    if (!this.#replaced) return this.#awaitRename()?.then(() => this.reach(start, end));
    if (!this.#coming) this.#askAhead(this.#replaced, start, end);
    const isNeeded = end + MARGIN_BYTES > this.#listedTo;
    return isNeeded && (this.#hasMatched || this.#lists === 1) ? this.#coming : undefined;
  }

  #choose(offset: number): Replaced | undefined {
    const replaced = this.parts.replacedBy(this.job.node);
    if (!replaced || !this.#isWorthAList(Math.min(replaced.size, this.job.contents.size) - offset)) return undefined;
    return this.parts.cache.find(replaced.version)?.partial === false ? undefined : replaced;
  }

  #isWorthAList(savedBytes: number): boolean {
    const { link, settings } = this.parts;
    const { roundTripBytes, isFast } = link.pace("up");
    return settings().deltas && !this.job.plain && !isFast && savedBytes >= Math.max(MIN_SAVED_BYTES, roundTripBytes);
  }

  /** A new file that has only just been written may be about to be renamed, and a whole window of it would be gone by then. */
  #awaitRename(): Waiting {
    const { link, clock, replacedBy } = this.parts;
    const { node, contents, writtenAtNs } = this.job;
    if (this.#hasAwaitedRename) return undefined;
    this.#hasAwaitedRename = true;
    const ageMs = Math.abs(Number(clock.wallNs() - writtenAtNs)) / 1e6;
    const waitMs = Math.min(RENAME_MS, link.connection.stats().minRoundTripMs / 4) - ageMs;
    if (waitMs <= 0 || replacedBy(node)?.size || !this.#isWorthAList(contents.size)) return undefined;
    return sleep(clock, waitMs);
  }

  #askAhead(replaced: Replaced, start: number, end: number): void {
    const { link, clock } = this.parts;
    if (this.#hasFailed || (!this.#hasMatched && this.#lists >= MAX_TRIALS) || link.pace("up").isFast) return;
    const spanBytes = this.#hasMatched ? SPAN_BYTES : TRIAL_BYTES;
    const from = Math.max(this.#listedTo, spanOf(start));
    // The list of a far larger file would cost too much beside the upload.
    const to = Math.min(from + spanBytes, replaced.size, 2 * this.job.contents.size);
    if (from >= Math.min(to, end + spanBytes)) return;
    this.#lists++;
    this.#coming = new Promise((resolve) => {
      const timer = clock.after(PATIENCE_MS, resolve);
      void this.#list(replaced, from, to).then(() => {
        this.#coming = undefined;
        timer.cancel();
        resolve();
      });
    });
  }

  async #list({ node, version }: Replaced, from: number, to: number): Promise<void> {
    try {
      const reply = await this.read({ node, version, offset: from, length: to - from, data: false });
      for (const chunk of place(reply.offset, decodeChunkList(reply.list)))
        if (!isHole(chunk)) this.#places.set(keyOf(chunk.hash), [node, version, chunk.offset]);
      this.#listedTo = to;
    } catch {
      this.#hasFailed = true;
    }
  }
}
