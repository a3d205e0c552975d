import { setMaxListeners } from "node:events";
import type { Blob, Contents } from "../contents/blob.js";
import { ignore } from "../waiting.js";
import { HeadStart, type HeadStartParts, type WrittenFile } from "./head-start.js";

/** A shorter file is soon sent after its close, and is more likely to be a log that stays open for days. */
const MIN_FILE_BYTES = 384 * 1024;
const MAX_FILES = 2;

/** Chooses the files that get a head start. */
export class HeadStarts {
  readonly #tried = new WeakSet<Blob>();
  readonly #closing = new AbortController();
  readonly #writing = new Set<HeadStart>();

  constructor(private readonly parts: HeadStartParts) {
    // Each file that is closed at once still waits out its delay.
    setMaxListeners(0, this.#closing.signal);
  }

  /** After each write to a working copy. */
  follow(file: WrittenFile, copy: Contents): void {
    if (copy.size <= MIN_FILE_BYTES || this.#tried.has(copy.blob)) return;
    const { writeback, deltas, headStart } = this.parts.settings();
    if (!headStart || !deltas || writeback !== "asynchronous") return;
    if (copy.blob.recordedBytes > 0 || !copy.extents.isInPlace(0, MIN_FILE_BYTES)) return;
    if (this.parts.cache.gaps.of(copy.blob.id)) return;
    for (const other of this.#writing) if (!other.isWriting) this.#writing.delete(other);
    if (this.#writing.size >= MAX_FILES) return;
    const start = new HeadStart(this.parts, file, copy, this.#closing.signal);
    this.#tried.add(copy.blob);
    this.#writing.add(start);
    start
      .run()
      .catch(ignore)
      .finally(() => this.#writing.delete(start));
  }

  close(): void {
    this.#closing.abort();
  }
}
