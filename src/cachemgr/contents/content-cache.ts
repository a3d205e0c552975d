/** The blobs on the local disk: which are in use, which committed versions they hold, and what they take. */

import type { ChunkRef } from "../../chunks/index.js";
import { type Clock, sleep } from "../../platform/clock.js";
import { crc32 } from "../../platform/crc.js";
import { parseNumberKey } from "../../platform/database.js";
import type { Id } from "../../protocol/ids.js";
import { recent } from "../recent.js";
import type { IdSource } from "../store/id-source.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { Ages } from "./ages.js";
import { Blob, type Contents, type Placement, placementOf } from "./blob.js";
import { type BlobFiles, DamagedBlobError } from "./blob-files.js";
import { Checksums, type Sum } from "./checksums.js";
import type { ChunkIndex } from "./chunk-index.js";
import { Extents } from "./extents.js";
import { type Gaps, GapTable, type Origin } from "./gaps.js";

/** What a file costs on the disk beyond its bytes, roughly. */
const BLOB_OVERHEAD_BYTES = 2048;
const CHECK_STEP_BYTES = 1024 * 1024;
const SOUND_MS = 60 * 60_000;

/** The committed version that a blob holds. */
export interface CachedVersion extends Placement {
  readonly version: Id;
  readonly node: Id;
  readonly mtimeNs: bigint;
  /** Ranges without an extent have not been fetched. Otherwise they are zeros. */
  readonly partial: boolean;
  readonly usedAtMs: number;
  /** Other files that had this version when they were found in pinned trees. A snapshot's files share theirs with the live ones. */
  readonly pinnedAs?: readonly Id[];
}

export class ContentCache {
  readonly gaps: GapTable;
  readonly ages: Ages;
  /** Hears of each version that leaves, also for a newer one in its blob. */
  onForgotten: ((cached: CachedVersion) => void) | undefined;
  readonly #byBlob: Table<CachedVersion>;
  readonly #blobOfVersion: Table<number>;
  readonly #totals: Table<number>;
  readonly #recent = recent<Id, CachedVersion>(4000);
  readonly #soundUntilMs = recent<number, number>(1000);
  readonly #pinned = new Map<number, Blob>();
  #recordedBytes: number;
  /** No later blob has a record, which spares a long log a look-up for each of its files at the start. */
  #highestRecorded: number;
  #unrecordedBytes = 0;
  #doomedBytes = 0;

  constructor(
    private readonly store: Store,
    readonly files: BlobFiles,
    private readonly index: ChunkIndex,
    private readonly ids: IdSource,
    private readonly clock: Clock,
  ) {
    this.gaps = new GapTable(store, files);
    this.#byBlob = new Table(store, "blobs");
    this.#blobOfVersion = new Table(store, "versions");
    this.ages = new Ages(store, clock);
    this.#totals = new Table(store, "totals");
    this.#highestRecorded = parseNumberKey(store.keyBound("blobs") ?? "0");
    this.#recordedBytes = this.#totals.get("bytes") ?? 0;
  }

  get usedBytes(): number {
    return this.#recordedBytes + this.#unrecordedBytes;
  }

  /** Freed, but on the disk until the next checkpoint. */
  get doomedBytes(): number {
    return this.#doomedBytes;
  }

  /** A pinned, empty blob. Its file appears at the first write. */
  newBlob(): Blob {
    const blob = new Blob(this.ids.next(), 0, 0);
    blob.pins = 1;
    this.#pinned.set(blob.id, blob);
    return blob;
  }

  /** Keeps a placement's blob from eviction until `unpin`. */
  pin(placement: Placement): Contents {
    let blob = this.#pinned.get(placement.blob);
    if (!blob) {
      const cached = "version" in placement ? placement : this.recordOf(placement.blob);
      blob = new Blob(placement.blob, cached?.blobEnd ?? 0, cached?.blobBytes ?? 0);
      blob.recordedBytes = blob.bytes;
      if (cached) blob.checksums = new Checksums(cached.sums);
      this.#pinned.set(blob.id, blob);
    }
    blob.pins++;
    if (sumsEnd(placement.sums) > sumsEnd(blob.checksums.sums)) blob.checksums = new Checksums(placement.sums);
    blob.end = Math.max(blob.end, placement.blobEnd);
    if (placement.blobBytes > blob.bytes) this.#grow(blob, placement.blobBytes - blob.bytes);
    return { blob, size: placement.size, extents: new Extents(placement.extents) };
  }

  /** One more pin, on contents that have one. */
  retain(contents: Contents): Contents {
    contents.blob.pins++;
    return contents;
  }

  unpin(blob: Blob): void {
    if (--blob.pins > 0) return;
    this.#pinned.delete(blob.id);
    if (blob.bytes === blob.recordedBytes && blob.bytes > 0) return;
    this.#unrecordedBytes -= blob.bytes - blob.recordedBytes;
    const cached = this.versionIn(blob);
    if (cached) this.#save({ ...cached, blobEnd: blob.end, blobBytes: blob.bytes }, cached);
    else this.#doom(blob.id, blob.bytes);
  }

  read({ blob, size, extents }: Contents, into: Buffer, position: number): number {
    const end = Math.min(size, position + into.length);
    for (const [from, to, at] of extents.segments(position, end)) {
      if (at === undefined) into.fill(0, from - position, to - position);
      else this.#readChecked(blob, into.subarray(from - position, to - position), at);
    }
    return Math.max(0, end - position);
  }

  /** As `read`, for a caller that can do without the bytes. False if they are damaged. */
  readIfSound(contents: Contents, into: Buffer, position: number): boolean {
    try {
      this.read(contents, into, position);
      return true;
    } catch (error) {
      if (error instanceof DamagedBlobError) return false;
      throw error;
    }
  }

  /** Reads all of some pinned contents, unless that has been done lately. False if they are damaged. */
  async isSound(contents: Contents): Promise<boolean> {
    const { blob, size, extents } = contents;
    if (this.clock.nowMs() < (this.#soundUntilMs.get(blob.id) ?? 0)) return true;
    const buffer = Buffer.allocUnsafe(Math.min(size, CHECK_STEP_BYTES));
    const present = new Extents(extents.toArray());
    for (const range of this.gaps.within(contents)) present.unmap(...range);
    let sinceRest = 0;
    try {
      for (const [start, end] of present.toArray()) {
        for (let position = start; position < end; position += buffer.length) {
          sinceRest += this.read(contents, buffer.subarray(0, end - position), position);
          if (sinceRest < CHECK_STEP_BYTES) continue;
          sinceRest = 0;
          await sleep(this.clock, 0);
        }
      }
    } catch (error) {
      if (error instanceof DamagedBlobError) return false;
      throw error;
    }
    if (size > CHECK_STEP_BYTES) this.#soundUntilMs.set(blob.id, this.clock.nowMs() + SOUND_MS);
    return true;
  }

  /** `grows` is false for bytes that replace others. */
  write(blob: Blob, data: Buffer, at: number, grows: boolean): void {
    if (blob.bytes === 0) this.#grow(blob, BLOB_OVERHEAD_BYTES);
    // The run that ends here can go on only if it is sound.
    if (at > 0) blob.checksums.verify(at - 1, 1, (start, length) => this.files.checksumIfThere(blob.id, start, length));
    blob.cuts?.spoil(at, at + data.length);
    blob.sent?.spoil(at, at + data.length);
    let written = false;
    try {
      this.files.write(blob.id, data, at);
      written = true;
    } finally {
      blob.checksums.note(data, at, written);
    }
    blob.end = Math.max(blob.end, at + data.length);
    if (grows) this.#grow(blob, data.length);
  }

  /** Sets room aside for the bytes that a pinned blob lacks of a version, so that changes go behind them. */
  openGaps(blob: Blob, origin: Origin, missing: Extents): Gaps {
    this.#grow(blob, missing.bytes);
    blob.end = Math.max(blob.end, origin.size);
    return this.gaps.open(blob.id, origin, missing);
  }

  /** For a copy that goes on. */
  widenGaps(blob: Blob, gaps: Gaps, added: Extents): void {
    this.#grow(blob, added.bytes + (blob.bytes === 0 ? BLOB_OVERHEAD_BYTES : 0));
    for (const [start, end] of added.toArray()) gaps.missing.map(start, end, start);
    this.gaps.save(gaps);
  }

  /** All has come, and the blob becomes one like any other. */
  closeGaps(gaps: Gaps): void {
    const cached = this.recordOf(gaps.blob);
    const blob = cached ? this.pin(cached).blob : this.#pinned.get(gaps.blob);
    this.gaps.save(gaps);
    this.gaps.close(gaps.blob);
    blob?.checksums.include(gaps.checksums);
    if (!cached || !blob) return;
    this.#save({ ...cached, blobEnd: blob.end, sums: blob.checksums.sums }, cached);
    this.unpin(blob);
  }

  /** What has been written will not be written again, and the current transaction relies on it. */
  seal(blob: Blob): void {
    for (const sum of blob.checksums.seal((at, length) => this.files.checksum(blob.id, at, length)))
      this.store.witness([blob.id, ...sum]);
  }

  find(version: Id): CachedVersion | undefined {
    let cached = this.#recent.get(version);
    if (!cached) {
      const blob = this.#blobOfVersion.get(version);
      cached = blob === undefined ? undefined : this.#byBlob.get(blob);
      if (cached) this.#recent.set(version, cached);
    }
    return cached;
  }

  /** The cached version in which a chunk was last seen. */
  findByChunk({ hash }: ChunkRef): CachedVersion | undefined {
    const place = this.index.find(hash);
    return place && this.find(place[1]);
  }

  /** Neither a download nor a backfill has anything left to bring. */
  isWhole({ partial, blob }: CachedVersion): boolean {
    return !partial && !this.gaps.of(blob);
  }

  isPinned(blob: number): boolean {
    return this.#pinned.has(blob);
  }

  recordOf(blob: number): CachedVersion | undefined {
    return blob > this.#highestRecorded ? undefined : this.#byBlob.get(blob);
  }

  /** The committed version that lies in a pinned blob. */
  versionIn(blob: Blob): CachedVersion | undefined {
    return blob.recordedBytes > 0 ? this.#byBlob.get(blob.id) : undefined;
  }

  /** Records that pinned contents are a committed version, or what has been fetched of one. */
  keep(
    contents: Contents,
    about: Pick<CachedVersion, "version" | "node" | "mtimeNs" | "partial">,
    isGuess = false,
  ): void {
    const { blob } = contents;
    const elsewhere = this.find(about.version);
    if (elsewhere && elsewhere.blob !== blob.id) this.drop(about.version);
    // Even a file of zeros has a record, and every record has a cost.
    if (blob.bytes === 0) this.#grow(blob, BLOB_OVERHEAD_BYTES);
    const old = this.versionIn(blob);
    if (old && old.version !== about.version) this.#forgetVersion(old);
    if (old?.version !== about.version) this.#blobOfVersion.set(about.version, blob.id);
    this.#unrecordedBytes -= blob.bytes - blob.recordedBytes;
    blob.recordedBytes = blob.bytes;
    const usedAtMs = isGuess ? (old?.usedAtMs ?? this.ages.ofGuess()) : this.ages.ofUse();
    this.#save(Object.assign(placementOf(contents), about, { usedAtMs }), old);
  }

  touch(cached: CachedVersion): void {
    if (!this.ages.isJustUsed(cached)) this.#save({ ...cached, usedAtMs: this.ages.ofUse() }, cached);
  }

  notePinned(cached: CachedVersion, pinnedAs: readonly Id[]): void {
    this.#save({ ...cached, pinnedAs }, cached);
  }

  /** A version that no file has any longer is worth keeping only for its chunks, and is the first to be evicted. */
  retire(version: Id): void {
    const cached = this.find(version);
    if (!cached) return;
    if (this.index.isWorthIndexing(cached.size) || cached.pinnedAs) this.#save({ ...cached, usedAtMs: 0 }, cached);
    else this.drop(version);
  }

  drop(version: Id): void {
    const cached = this.find(version);
    if (!cached) return;
    this.#forgetVersion(cached);
    this.#byBlob.delete(cached.blob);
    this.ages.delete(cached);
    this.#addRecorded(-cached.blobBytes);
    const blob = this.#pinned.get(cached.blob);
    if (blob) {
      this.#unrecordedBytes += blob.recordedBytes;
      blob.recordedBytes = 0;
    } else this.#doom(cached.blob, cached.blobBytes);
  }

  /** For one that is not pinned. */
  dropBlob(blob: number): void {
    const cached = this.recordOf(blob);
    if (cached) this.drop(cached.version);
    else this.#doom(blob, 1);
  }

  /**
   * Drops what was used longest ago, until `usedBytes` is at most `targetBytes` or all that is left is in use or to be
   * kept. For a guess, it drops only what nobody seems to want.
   */
  evict(targetBytes: number, keeps: (cached: CachedVersion) => boolean, forGuess: boolean): void {
    for (const blob of this.ages.oldest(forGuess)) {
      if (this.usedBytes <= targetBytes) return;
      const cached = this.#pinned.has(blob) ? undefined : this.#byBlob.get(blob);
      if (cached && keeps(cached)) this.#save({ ...cached, usedAtMs: this.ages.ofSpared() }, cached);
      else if (cached) this.drop(cached.version);
    }
  }

  *versions(): Generator<CachedVersion> {
    for (const [, cached] of this.#byBlob.rows()) yield cached;
  }

  /** Removes, of these files from an earlier run, the ones that no record names. */
  sweep(blobs: readonly number[]): void {
    for (const blob of blobs)
      if (blob < this.ids.first && !this.#pinned.has(blob) && !this.recordOf(blob)) this.#doom(blob, 1);
  }

  #readChecked(blob: Blob, into: Buffer, at: number): void {
    const gaps = this.gaps.of(blob.id);
    // The read should have waited for a backfill. To a caller that does not know of those, this is as good as damage.
    if (gaps?.overlap(at, at + into.length))
      throw new DamagedBlobError(`${this.files.pathOf(blob.id)} is not whole yet`);
    this.files.read(blob.id, into, at);
    const checksum = (start: number, length: number): number =>
      start >= at && start + length <= at + into.length
        ? crc32(into.subarray(start - at, start - at + length))
        : this.files.checksum(blob.id, start, length);
    if (
      !blob.checksums.verify(at, into.length, checksum) ||
      gaps?.checksums.verify(at, into.length, checksum) === false
    )
      throw new DamagedBlobError(`${this.files.pathOf(blob.id)} is damaged`);
  }

  #save(cached: CachedVersion, old: CachedVersion | undefined): void {
    this.#highestRecorded = Math.max(this.#highestRecorded, cached.blob);
    this.#byBlob.set(cached.blob, cached);
    this.#recent.set(cached.version, cached);
    this.ages.set(cached, old);
    this.#addRecorded(cached.blobBytes - (old?.blobBytes ?? 0));
  }

  #forgetVersion(cached: CachedVersion): void {
    const { version } = cached;
    this.#recent.delete(version);
    this.#blobOfVersion.delete(version);
    if (!this.gaps.relyOn(version, cached.blob)) this.index.forget(version);
    this.onForgotten?.(cached);
  }

  #addRecorded(bytes: number): void {
    if (bytes === 0) return;
    this.#recordedBytes += bytes;
    this.#totals.set("bytes", this.#recordedBytes);
  }

  #grow(blob: Blob, bytes: number): void {
    blob.bytes += bytes;
    this.#unrecordedBytes += bytes;
  }

  #doom(blob: number, bytes: number): void {
    this.gaps.close(blob);
    if (bytes === 0) return;
    this.#doomedBytes += bytes;
    this.store.abandon(blob, () => {
      this.#doomedBytes -= bytes;
      this.files.remove(blob);
    });
  }
}

export function holdersOf({ node, pinnedAs = [] }: CachedVersion): Id[] {
  return [node, ...pinnedAs];
}

function sumsEnd(sums: readonly Sum[]): number {
  const [at, length] = sums.at(-1) ?? [0, 0];
  return at + length;
}
