import { type ChunkRef, isHole, totalSize } from "../../chunks/index.js";
import { FsError } from "../../protocol/errors.js";
import { ignore } from "../waiting.js";
import { type ChunkIndex, isLandmark } from "./chunk-index.js";
import { type ChunkLists, LIST_BYTES, type PlacedChunk } from "./chunk-lists.js";
import type { Download } from "./download.js";
import { Extents } from "./extents.js";
import type { Origin } from "./gaps.js";

const LISTS_AT_ONCE = 32;

/** Reads all of a version's chunk list before a backfill, and has any download take what the cache has elsewhere. */
export class Survey {
  /** All but the holes, each byte at its own offset. */
  readonly extents = new Extents();
  /** Without a download: one chunk of each list, by which to tell whether the cache has the version under another name. */
  readonly samples: ChunkRef[] = [];
  #end = 0;
  #askedTo = 0;
  #isStopped = false;

  constructor(
    private readonly index: ChunkIndex,
    readonly origin: Origin,
    readonly lists: ChunkLists,
    private readonly download: Download | undefined,
  ) {}

  get isComplete(): boolean {
    return this.#end === this.origin.size;
  }

  /** Indexes the chunks, unless `mayGoOn` is false. */
  async run(mayGoOn: Promise<boolean>): Promise<void> {
    const [isAllowed, first] = await Promise.all([mayGoOn, this.#next()]);
    for (let chunks = first; isAllowed && !this.#isStopped; chunks = await this.#next()) {
      // Afterwards the index leads to this version.
      await this.download?.gather(this.#end, chunks);
      if (this.#isStopped) return;
      this.index.add(this.origin, this.#end, chunks, true, this.download ? "all" : "none");
      const sample = this.download
        ? undefined
        : chunks.findLast((chunk) => isLandmark(chunk, chunk.offset, this.origin.size));
      if (sample) this.samples.push({ hash: Buffer.from(sample.hash), size: sample.size });
      for (const chunk of chunks) {
        this.#end = chunk.offset + chunk.size;
        if (!isHole(chunk)) this.extents.map(chunk.offset, this.#end, chunk.offset);
      }
      if (this.isComplete) return;
    }
  }

  /** No backfill has come of it. */
  abandon(): void {
    this.#isStopped = true;
    this.lists.cancel();
  }

  async #next(): Promise<PlacedChunk[]> {
    const { lists, origin } = this;
    const end = Math.min(origin.size, this.#end + LISTS_AT_ONCE * LIST_BYTES);
    for (this.#askedTo = Math.max(this.#askedTo, this.#end); this.#askedTo < end; this.#askedTo += LIST_BYTES)
      lists.around(this.#askedTo, "fetch-data").catch(ignore);
    const chunks = (await lists.around(this.#end, "fetch-data")).chunks.filter(({ offset }) => offset >= this.#end);
    if (chunks[0]?.offset !== this.#end || this.#end + totalSize(chunks) > origin.size)
      throw new FsError("EIO", "the server sent chunks that do not fit the file");
    return chunks;
  }
}
