import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { isLarge, LargeFiles } from "./large-files.js";
import type { Catalog, Known, Range, Request, Source } from "./source.js";

/** A program that reads more of a file than this is not sampling it. */
const MAX_SAMPLE_BYTES = 512 * 1024;
/** It may take this long over one file, as to make a thumbnail. */
const GAP_MS = 1000;
/** Several files may be open at once. */
const MAX_WATCHED = 8;
const SAMPLES_NEEDED = 2;

/** How much a program has read of a file, and how far from its start and from its end. */
interface Sample {
  readonly file: Known;
  bytes: number;
  headBytes: number;
  tailBytes: number;
}

/** Runs ahead of a program that reads only the ends of one large file after another, for their tags, sizes or thumbnails. */
export class Samples implements Source {
  readonly isEvident = true;
  readonly #watched = new Map<Id, Sample>();
  #lastMs = Number.NEGATIVE_INFINITY;
  #scan: { readonly files: LargeFiles; readonly directory: Id; isListed: boolean } | undefined;
  #ends = { headBytes: 0, tailBytes: 0 };

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
  ) {}

  /** A program has begun to open a large file. Returns whether there is reason to fetch ahead of it. */
  began(file: Known, nowMs: number): boolean {
    if (nowMs - this.#lastMs > GAP_MS) this.#reset();
    this.#lastMs = nowMs;
    this.#watched.delete(file.id);
    const taken = [...this.#watched.values()].filter(({ bytes }) => bytes > 0);
    this.#watched.set(file.id, { file, bytes: 0, headBytes: 0, tailBytes: 0 });
    for (const oldest of this.#watched.keys()) if (this.#watched.size > MAX_WATCHED) this.#watched.delete(oldest);
    if (!this.#scan && taken.filter((sample) => sample.file.parent === file.parent).length < SAMPLES_NEEDED)
      return false;
    if (taken.length > 0) {
      const headBytes = Math.max(...taken.map((sample) => sample.headBytes));
      this.#ends = { headBytes, tailBytes: Math.max(...taken.map((sample) => sample.tailBytes)) };
    }
    if (this.#scan?.directory !== file.parent) {
      const files = new LargeFiles(this.catalog, (other) => this.#endsOf(other));
      this.#scan = { files, directory: file.parent, isListed: false };
    }
    this.#scan.files.opened(file);
    return true;
  }

  read(id: Id, [start, end]: Range, nowMs: number): void {
    const sample = this.#watched.get(id);
    if (!sample) return;
    this.#lastMs = nowMs;
    sample.bytes += end - start;
    const fromEnd = sample.file.size - start;
    if (sample.bytes > MAX_SAMPLE_BYTES) this.#reset();
    else if (end <= Math.min(fromEnd, MAX_SAMPLE_BYTES)) sample.headBytes = Math.max(sample.headBytes, end);
    else if (fromEnd <= MAX_SAMPLE_BYTES) sample.tailBytes = Math.max(sample.tailBytes, fromEnd);
  }

  next(allowanceBytes: number): Request | undefined {
    const scan = this.#scan;
    if (!scan || this.#ends.headBytes + this.#ends.tailBytes === 0) return undefined;
    const children = scan.isListed ? undefined : this.catalog.children(scan.directory);
    if (children) {
      scan.isListed = true;
      const wanted = children.filter((child) => child.isMissing && isLarge(child) && !this.#watched.has(child.id));
      scan.files.add(scan.directory, wanted);
    }
    return scan.files.next(allowanceBytes);
  }

  finished(): void {}

  #reset(): void {
    this.#watched.clear();
    this.#scan = undefined;
  }

  #endsOf({ size }: Known): Range[] {
    const { headBytes, tailBytes } = this.#ends;
    return [
      [0, headBytes],
      [Math.max(headBytes, size - tailBytes), size],
    ];
  }
}
