import { setLatest } from "../platform/latest.js";
import { type Id, NONE } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { extensionOf, isLarge, isSmall } from "./kinds.js";
import { LargeFiles } from "./large-files.js";
import { Route } from "./route.js";
import type { Catalog, Known, Range, Request, Source } from "./source.js";
import { MAX_AT_ONCE } from "./trail.js";

/** A program that reads more of a file than this, or more than half, is not sampling it. */
const MAX_SAMPLE_BYTES = 512 * 1024;
/** It may take this long over one file, as to make a thumbnail. */
const GAP_MS = 1000;
const SAMPLES_NEEDED = 2;
const MAX_REMEMBERED = 100_000;
const DIRECTORIES_PER_CALL = 32;

/** How much a program has read of a file, and how far from its start and from its end. */
interface Sample {
  readonly file: Known;
  bytes: number;
  headBytes: number;
  tailBytes: number;
}

interface Run {
  files: LargeFiles;
  readonly route: Route;
  /** Files that have been opened or asked for. They are still missing, since only their ends have come. */
  readonly met: Set<Id>;
  directory: Id;
}

/** Runs ahead of a program that reads only the ends of one file after another, for their tags, sizes or thumbnails. */
export class Samples implements Source {
  readonly isEvident = true;
  readonly #watched = new Map<Id, Sample>();
  #lastMs = Number.NEGATIVE_INFINITY;
  #run: Run | undefined;
  #ends = { headBytes: 0, tailBytes: 0 };
  #extensions = new Set<string>();

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
  ) {}

  /** Whether a program is at work that is likely to sample this file, should it come to it. */
  covers(file: Known, nowMs: number): boolean {
    return nowMs - this.#lastMs <= GAP_MS && this.#isOfKind(file);
  }

  /** A program has begun to open a file that is not small. Returns whether there is reason to fetch ahead of it. */
  began(file: Known, nowMs: number): boolean {
    if (nowMs - this.#lastMs > GAP_MS) this.#reset();
    this.#lastMs = nowMs;
    // `head` and then `tail` open it twice.
    const own = this.#watched.get(file.id) ?? { file, bytes: 0, headBytes: 0, tailBytes: 0 };
    const taken = [...this.#watched.values()].filter((sample) => sample !== own && sample.bytes > 0);
    setLatest(this.#watched, file.id, own, MAX_AT_ONCE);
    const alike = taken.filter(
      (sample) => sample.file.parent === file.parent || extensionOf(sample.file) === extensionOf(file),
    );
    if (!this.#run && alike.length < SAMPLES_NEEDED) return false;
    if (taken.length > 0) {
      const headBytes = Math.max(...taken.map((sample) => sample.headBytes));
      this.#ends = { headBytes, tailBytes: Math.max(...taken.map((sample) => sample.tailBytes)) };
      this.#extensions = new Set(taken.map((sample) => extensionOf(sample.file)));
    }
    if (!this.#run || this.#run.met.size > MAX_REMEMBERED) this.#run = this.#newRun(alike.map((sample) => sample.file));
    this.#run.met.add(file.id);
    this.#run.directory = file.parent;
    if (this.#run.route.visited(file.parent)) this.#run.files = this.#newFiles();
    this.#run.files.opened(file);
    return true;
  }

  /** Returns whether what has been read of the file is still a sample. */
  read(id: Id, [start, end]: Range, nowMs: number): boolean {
    const sample = this.#watched.get(id);
    if (!sample) return false;
    this.#lastMs = nowMs;
    sample.bytes += end - start;
    const { file } = sample;
    const fromEnd = file.size - start;
    if (sample.bytes > (isLarge(file) ? MAX_SAMPLE_BYTES : file.size / 2)) {
      // A program may read an album's cover whole, and go on sampling its tracks.
      if (isLarge(file) || this.#isOfKind(file)) this.#reset();
      this.#watched.delete(id);
      return false;
    }
    if (end <= Math.min(fromEnd, MAX_SAMPLE_BYTES)) sample.headBytes = Math.max(sample.headBytes, end);
    else if (fromEnd <= MAX_SAMPLE_BYTES) sample.tailBytes = Math.max(sample.tailBytes, fromEnd);
    return true;
  }

  next(allowanceBytes: number): Request | undefined {
    const run = this.#run;
    const sampleBytes = this.#ends.headBytes + this.#ends.tailBytes;
    if (!run || sampleBytes === 0) return undefined;
    for (let count = 0; run.files.isEmpty && count < DIRECTORIES_PER_CALL; count++) {
      const wanted = run.route.next()?.filter((file) => this.#isWanted(run, file));
      if (!wanted) break;
      for (const { id } of wanted) run.met.add(id);
      if (wanted[0]) run.files.add(wanted[0].parent, wanted);
    }
    return run.files.next(allowanceBytes, sampleBytes);
  }

  finished(): void {}

  #newRun(sampled: readonly Known[]): Run {
    const route = new Route(this.catalog);
    for (const { parent } of sampled) route.visited(parent);
    return { files: this.#newFiles(), route, met: new Set(this.#watched.keys()), directory: NONE };
  }

  #newFiles(): LargeFiles {
    return new LargeFiles(this.catalog, (file) => this.#endsOf(file));
  }

  #isOfKind(file: Known): boolean {
    return this.#run !== undefined && !isSmall(file) && this.#extensions.has(extensionOf(file));
  }

  #isWanted({ met, directory }: Run, file: Known): boolean {
    if (!file.isMissing || met.has(file.id)) return false;
    return this.#isOfKind(file) || (isLarge(file) && file.parent === directory);
  }

  #reset(): void {
    this.#watched.clear();
    this.#run = undefined;
  }

  #endsOf({ size }: Known): Range[] {
    const headBytes = Math.min(size, this.#ends.headBytes);
    return [
      [0, headBytes],
      [Math.max(headBytes, size - this.#ends.tailBytes), size],
    ];
  }
}
