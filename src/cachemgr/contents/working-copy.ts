import type { Blob, Contents } from "./blob.js";
import type { ContentCache } from "./content-cache.js";
import { Extents } from "./extents.js";

const SLACK_BYTES = 1024 * 1024;
const BYTES_PER_EXTENT = 128 * 1024;
const SLACK_EXTENTS = 256;

/** The contents of a file that a program is changing. It owns one pin on its blob. */
export class WorkingCopy implements Contents {
  readonly blob: Blob;
  readonly extents: Extents;
  size: number;
  /** Ranges written since the last freeze, which may be written again in place. */
  #fresh = new Extents();
  /** No version lies in the blob yet, so each byte can go at its own offset. */
  #alone: boolean;

  /** Starts empty, or from `base`, whose blob has no other writer. */
  constructor(
    private readonly cache: ContentCache,
    base?: Contents,
  ) {
    this.blob = base?.blob ?? cache.newBlob();
    if (base) this.blob.pins++;
    this.blob.hasWriter = true;
    this.extents = new Extents(base?.extents.toArray());
    this.size = base?.size ?? 0;
    this.#alone = !base;
  }

  /** Whether contents have been rewritten so often that a plain copy of them would serve better. */
  static isWorn({ blob, extents }: Contents): boolean {
    const bytes = extents.bytes;
    if (blob.bytes > 2 * bytes + SLACK_BYTES) return true;
    // A copy keeps holes, so it sheds extents only if some are out of place.
    const limit = SLACK_EXTENTS + bytes / BYTES_PER_EXTENT;
    return extents.count > limit && extents.toArray().filter(([start, , at]) => start !== at).length > limit;
  }

  write(data: Buffer, position: number): void {
    for (const [start, end, mapped] of this.#fresh.segments(position, position + data.length)) {
      const at = mapped ?? (this.#alone ? start : Math.max(start, this.blob.end));
      this.cache.write(this.blob, data.subarray(start - position, end - position), at, mapped === undefined);
      if (mapped === undefined) {
        this.#fresh.map(start, end, at);
        this.extents.map(start, end, at);
      }
      this.size = Math.max(this.size, end);
    }
  }

  /** Goes on up to `end` as a version in the same blob does. */
  extend({ extents }: Contents, end: number): void {
    for (const [from, to, at] of extents.segments(this.size, end)) if (at !== undefined) this.extents.map(from, to, at);
    this.size = end;
  }

  truncate(size: number): void {
    this.size = size;
    this.#fresh.truncate(size);
    this.extents.truncate(size);
  }

  /** The contents as they are, for ever. The result has a pin of its own, and the next transaction vouches for it. */
  freeze(): Contents {
    this.cache.seal(this.blob);
    this.#fresh = new Extents();
    this.#alone = this.blob.end === 0;
    this.blob.pins++;
    return { blob: this.blob, size: this.size, extents: new Extents(this.extents.toArray()) };
  }

  release(): void {
    this.blob.hasWriter = false;
    this.cache.unpin(this.blob);
  }
}
