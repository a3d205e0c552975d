/**
 * Files that are too small for the chunk index would be sent again whenever they are copied. But a copy is written just after its
 * original has been opened, and has its size. That is a cheap hint, and the bytes are compared before it is relied on.
 */
import type { Attributes } from "../../protocol/attributes.js";
import { sourceOf } from "../../protocol/ids.js";
import type { Piece } from "../../protocol/updates.js";
import type { Blob, Contents } from "../contents/blob.js";
import type { ChunkIndex } from "../contents/chunk-index.js";
import type { ContentCache } from "../contents/content-cache.js";

/** As many as a program may be copying at once. */
const MAX_OPENED = 8;
/** A shorter file costs little beside its name and attributes. */
const MIN_BYTES = 512;

type Original = Pick<Attributes, "id" | "version" | "size" | "volume">;

export class Originals {
  /** The latest last. */
  readonly #opened: Original[] = [];
  readonly #ofCopies = new WeakMap<Blob, Original>();

  constructor(
    private readonly cache: ContentCache,
    private readonly index: ChunkIndex,
  ) {}

  /** For reading. */
  opened({ id, version, size, volume }: Original): void {
    if (size < MIN_BYTES || this.index.isWorthIndexing(size)) return;
    if (this.#opened.push({ id, version, size, volume }) > MAX_OPENED) this.#opened.shift();
  }

  published({ blob, size }: Contents, volume: number): void {
    const original = this.#opened.findLast((other) => other.size === size && sourceOf(other.volume) === volume);
    if (original) this.#ofCopies.set(blob, original);
  }

  /** What may be sent in place of `data`, which is all of these contents. */
  referenceFor({ blob }: Contents, data: Buffer): Piece | undefined {
    const original = this.#ofCopies.get(blob);
    const cached = original && this.cache.find(original.version);
    if (!original || !cached || cached.partial || cached.size !== data.length) return undefined;
    const [contents, theirs] = [this.cache.pin(cached), Buffer.allocUnsafe(data.length)];
    try {
      if (!this.cache.readIfSound(contents, theirs, 0) || !theirs.equals(data)) return undefined;
    } finally {
      this.cache.unpin(contents.blob);
    }
    return { file: original.id, version: cached.version, offset: 0, size: data.length };
  }
}
