import { type Clock, sleep } from "../../platform/clock.js";
import { formatBytes } from "../../platform/units.js";
import type { Range } from "../../prefetch/source.js";
import { codeOf, FsError } from "../../protocol/errors.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Backfills } from "../contents/backfills.js";
import type { Contents } from "../contents/blob.js";
import { DiskFullError } from "../contents/blob-files.js";
import type { ContentCache } from "../contents/content-cache.js";
import type { Copy } from "../contents/copy.js";
import type { Cutter } from "../contents/cutter.js";
import type { Download } from "../contents/download.js";
import type { Downloads } from "../contents/downloads.js";
import { Extents } from "../contents/extents.js";
import { WorkingCopy } from "../contents/working-copy.js";
import type { Interruptible } from "../file-system.js";
import type { Need } from "../session/meter.js";
import { ignore, Mutex } from "../waiting.js";
import type { WrittenFile } from "../writeback/head-start.js";
import type { HeadStarts } from "../writeback/head-starts.js";
import { ReadAhead, type ReadAheadParts } from "./read-ahead.js";

const COPY_BYTES = 1024 * 1024;
const FETCH_STEP_BYTES = 2 * 1024 * 1024;

export interface BodyParts extends ReadAheadParts {
  readonly backfills: Backfills;
  readonly cutter: Cutter;
  readonly headStarts: HeadStarts;
  readonly clock: Clock;
  readonly cache: ContentCache;
  readonly downloads: Downloads;
}

/** Where the bytes come from: the server, or contents that are all here. Either way the body owns a pin or a use. */
export type Source = { readonly download: Download } | { readonly contents: Contents };

/** The bytes of an open file: first a version, fetched as it is read, and after a write a working copy of it. */
export class FileBody {
  #source: Source | undefined;
  #working: WorkingCopy | undefined;
  /** What the working copy began as, if it was copied. */
  #copying: Copy | undefined;
  readonly #preparing = new Mutex();
  readonly #readAhead: ReadAhead;
  #isWorn = false;
  #closed = false;

  /** Without a source, the file is empty. */
  constructor(
    private readonly parts: BodyParts,
    source: Source | undefined,
  ) {
    this.#source = source;
    this.#readAhead = new ReadAhead(parts);
  }

  get size(): number {
    return this.#contents?.size ?? 0;
  }

  get isWhole(): boolean {
    return this.#download?.isComplete ?? true;
  }

  async read(into: Buffer, position: number, caller: Interruptible | undefined): Promise<number> {
    const { cache, backfills } = this.parts;
    for (let repaired = false; ; ) {
      const download = this.#download;
      const end = Math.min(position + into.length, this.size);
      if (position >= end) return 0;
      if (download && !download.isComplete) {
        const succeeding = download.succession?.forReader();
        if (succeeding) await download.session.attempt(PATIENCE_MS, () => succeeding, caller, needOf(download));
        if (download !== this.#download || download.isComplete) continue;
        const fetching = download.has(position, end) ? undefined : this.#fetch(download, position, end, caller);
        this.#readAhead.note(download, position, end);
        await fetching;
        if (download !== this.#download || !download.has(position, end)) continue;
      }
      const contents = this.#contents as Contents;
      try {
        const filling = backfills.require(contents, position, end, caller);
        if (!filling) return cache.read(contents, into, position);
        await filling;
      } catch (error) {
        if (contents !== this.#contents) continue;
        // A committed version can be fetched afresh, and then passes through a cache that has no room for it.
        if (!(codeOf(error) === "EIO" || error instanceof DiskFullError) || !download || repaired) throw error;
        download.restart();
        repaired = true;
      }
    }
  }

  /** Waits for the first `size` bytes, a window at a time. */
  async fetchUpTo(size: number, caller: Interruptible | undefined): Promise<void> {
    const { space } = this.parts;
    const download = this.#download;
    const end = Math.min(size, this.size);
    if (!download || download.has(0, end)) return;
    const tooLarge = (): FsError =>
      new FsError("ENOSPC", `all of the file (${formatBytes(end)}) is needed, and does not fit in the cache`);
    if (end > space.limitBytes) throw tooLarge();
    const succession = 2 * end > this.size ? download.succession : undefined;
    if (succession) await this.#await(download, () => succession.complete("fetch-data"), caller);
    await space.reserve(Math.max(0, end - download.contents.blob.bytes), caller);
    for (let start = 0; start < end && download === this.#download; start += FETCH_STEP_BYTES) {
      if (download.has(start, start + FETCH_STEP_BYTES)) continue;
      const step = this.#fetch(download, start, Math.min(end, start + FETCH_STEP_BYTES), caller);
      download
        .fetch(start, Math.min(end, start + FETCH_STEP_BYTES + this.#readAhead.windowBytes(download)), "fetch-data")
        .catch(ignore);
      await step;
    }
    if (download === this.#download && !download.has(0, end)) throw tooLarge();
  }

  /** Waits for something that only the server has, if there is any such thing. */
  async fetchAny(): Promise<void> {
    const download = this.#download;
    const start = download?.firstMissing ?? 0;
    if (download) await this.#fetch(download, start, start + 1, undefined);
  }

  /** Resolves with a working copy in place and room for `bytes`. The caller must write before it next yields. */
  async prepare(bytes: number, caller: Interruptible | undefined): Promise<void> {
    const { space } = this.parts;
    while (!this.isWritable(bytes)) {
      if (!this.#working || this.#isWorn)
        await this.#preparing.run(() => this.#makeWorkingCopy(Number.POSITIVE_INFINITY, caller), caller);
      else await space.reserve(bytes, caller);
    }
  }

  /** An empty file gets its working copy here, since that needs no wait. */
  isWritable(bytes: number): boolean {
    if (this.#closed) throw new FsError("EBADF", "the file has been closed");
    if (!this.#contents) this.#adopt(new WorkingCopy(this.parts.cache));
    return this.#working !== undefined && !this.#isWorn && this.parts.space.fits(bytes);
  }

  write(data: Buffer, position: number, file: WrittenFile): void {
    const working = this.#working as WorkingCopy;
    const { size } = working;
    working.write(data, position);
    this.parts.cutter.follow(working, size);
    this.parts.headStarts.follow(file, working);
  }

  /** Appends a range of a version that is not cached, without its bytes. False if they should be read. `changed` is as for `truncate`. */
  copy(
    source: FileBody,
    [start, end]: Range,
    caller: Interruptible | undefined,
    changed: () => void,
  ): Promise<boolean> {
    return this.#preparing.run(async () => {
      const download = source.#download;
      if (!download) return false;
      const { backfills, cache, space } = this.parts;
      const copy = start === 0 ? await backfills.beginCopy(download, end, caller) : this.#copying;
      if (!copy) return false;
      const { blob } = copy.whole;
      if (start === 0) {
        if (this.size === 0) this.#adopt(new WorkingCopy(cache, { blob, size: 0, extents: new Extents() }), copy);
        cache.unpin(blob);
      } else if (!(await space.makeRoom(copy.upTo(end).bytes))) return false;
      // A write or a close may have come meanwhile.
      if (copy !== this.#copying || start !== this.size) return false;
      if (start > 0 && !copy.goOn(download.target.version, start, end)) return false;
      this.#working?.extend(copy.whole, end);
      changed();
      return true;
    }, caller);
  }

  /** `changed` runs in the same step as the change. */
  truncate(size: number, caller: Interruptible | undefined, changed: () => void): Promise<void> {
    return this.#preparing.run(async () => {
      if (size === 0) this.#adopt(new WorkingCopy(this.parts.cache));
      else await this.#makeWorkingCopy(size, caller);
      this.#working?.truncate(size);
      changed();
    }, caller);
  }

  /** The contents as they are now, with a pin of their own. */
  freeze(): Contents {
    if (!this.#working) this.#adopt(new WorkingCopy(this.parts.cache));
    const frozen = (this.#working as WorkingCopy).freeze();
    this.#isWorn = WorkingCopy.isWorn(frozen);
    return frozen;
  }

  close(): void {
    this.#closed = true;
    this.#adopt(undefined);
  }

  get #download(): Download | undefined {
    return this.#source && "download" in this.#source ? this.#source.download : undefined;
  }

  get #contents(): Contents | undefined {
    const source = this.#source;
    return this.#working ?? (source && ("download" in source ? source.download.contents : source.contents));
  }

  #fetch(download: Download, start: number, end: number, caller: Interruptible | undefined): Promise<void> {
    return this.#await(download, () => download.fetch(start, end, "fetch-data"), caller);
  }

  #await(download: Download, work: () => Promise<void>, caller: Interruptible | undefined): Promise<void> {
    return download.session.require(work, caller, needOf(download)).catch((error: unknown) => {
      // A truncation or a lock has moved the file on, and stopped the fetch.
      if (download === this.#download) throw error;
    });
  }

  /** Only the first `keepBytes` need to be in it. */
  async #makeWorkingCopy(keepBytes: number, caller: Interruptible | undefined): Promise<void> {
    if (this.#working && !this.#isWorn) return;
    const { cache, space, backfills } = this.parts;
    if (this.#download) await backfills.takeOver(this.#download, keepBytes, caller);
    await this.fetchUpTo(keepBytes, caller);
    // Damage can be mended from the server now, but not once it is part of an unsent version.
    const download = this.#download;
    // It would swap the contents that are about to be checked and copied.
    download?.succession?.cancel();
    if (download && !(await cache.isSound(download.contents))) {
      download.restart();
      await this.fetchUpTo(keepBytes, caller);
    }
    const base = this.#contents;
    if (!base || base.size === 0) return this.#adopt(new WorkingCopy(cache));
    const bytes = Math.min(keepBytes, base.extents.bytes);
    const mustCopy = !this.#working && (base.blob.hasWriter || this.#download?.isComplete === false);
    if (mustCopy) {
      await backfills.require(base, 0, Math.min(keepBytes, base.size), caller);
      await space.reserve(bytes, caller);
    }
    if (mustCopy || (WorkingCopy.isWorn(base) && cache.gaps.within(base).length === 0 && space.fits(bytes)))
      return this.#copy(base, keepBytes);
    if (this.#working) this.#isWorn = false;
    else this.#adopt(new WorkingCopy(cache, base));
  }

  async #copy(base: Contents, keepBytes: number): Promise<void> {
    const { cache, clock } = this.parts;
    const copy = new WorkingCopy(cache);
    const size = Math.min(base.size, keepBytes);
    const buffer = Buffer.allocUnsafe(Math.min(COPY_BYTES, size));
    cache.retain(base);
    try {
      let sinceRest = 0;
      for (const [start, end, at] of base.extents.segments(0, size)) {
        for (let position = start; at !== undefined && position < end; position += buffer.length) {
          const part = buffer.subarray(0, Math.min(buffer.length, end - position));
          cache.read(base, part, position);
          copy.write(part, position);
          sinceRest += part.length;
          if (sinceRest < COPY_BYTES) continue;
          sinceRest = 0;
          await sleep(clock, 0);
        }
      }
      copy.truncate(size);
    } catch (error) {
      copy.release();
      throw error;
    } finally {
      cache.unpin(base.blob);
    }
    this.#adopt(copy);
  }

  #adopt(working: WorkingCopy | undefined, copying?: Copy): void {
    const { cache, downloads } = this.parts;
    const [old, source] = [this.#working, this.#source];
    this.#working = this.#closed ? undefined : working;
    this.#copying = this.#closed ? undefined : copying;
    this.#source = undefined;
    this.#isWorn = false;
    if (this.#closed) working?.release();
    old?.release();
    this.#readAhead.stop();
    if (source && "download" in source) downloads.release(source.download);
    else if (source) cache.unpin(source.contents.blob);
  }
}

function needOf({ target }: Download): Need {
  return { what: "contents", node: target.node };
}
