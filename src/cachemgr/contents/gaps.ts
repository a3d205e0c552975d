/**
 * The bytes that blobs still lack of the committed versions in them. A program may change a file before all of it has come.
 * The version then counts as cached, with each byte at its own offset, and the changes go behind it as usual. Only this table
 * knows better, and no read gets past it. The server keeps the version for as long as it is named here.
 */
import type { Range } from "../../prefetch/source.js";
import type { Id } from "../../protocol/ids.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import type { Blob, Contents } from "./blob.js";
import type { BlobFiles } from "./blob-files.js";
import { Checksums, type Sum } from "./checksums.js";
import { type Extent, Extents } from "./extents.js";

/** The version that has a blob's missing bytes. */
export interface Origin {
  readonly volume: number;
  readonly node: Id;
  readonly version: Id;
  readonly size: number;
}

interface GapsRow {
  readonly origin: Origin;
  readonly missing: readonly Extent[];
  readonly sums: readonly Sum[];
}

export class Gaps {
  readonly origin: Origin;
  readonly missing: Extents;
  /** Of what has come since. The blob's own cannot be sealed while a program is writing. */
  readonly checksums: Checksums;

  constructor(
    readonly blob: number,
    { origin, missing, sums }: GapsRow,
  ) {
    this.origin = origin;
    this.missing = new Extents(missing);
    this.checksums = new Checksums(sums);
  }

  overlap(start: number, end: number): boolean {
    return this.missing.nextMapped(start) < end;
  }
}

export class GapTable {
  readonly #table: Table<GapsRow>;
  readonly #byBlob = new Map<number, Gaps>();
  /** Also of the gaps that are closed, until a power loss could no longer open them again. */
  readonly #origins = new Set<Origin>();

  constructor(
    private readonly store: Store,
    private readonly files: BlobFiles,
  ) {
    this.#table = new Table(store, "gaps");
    for (const [blob, row] of this.#table.numberedRows()) this.#add(blob, row);
  }

  of(blob: number): Gaps | undefined {
    return this.#byBlob.get(blob);
  }

  all(): Gaps[] {
    return [...this.#byBlob.values()];
  }

  get missingBytes(): number {
    return this.all().reduce((sum, { missing }) => sum + missing.bytes, 0);
  }

  /** What is missing of some contents, or of a range of them. */
  within(
    { blob, extents }: Pick<Contents, "extents"> & { readonly blob: Pick<Blob, "id"> },
    start = 0,
    end: number = Number.POSITIVE_INFINITY,
  ): Range[] {
    const gaps = this.#byBlob.get(blob.id);
    if (!gaps) return [];
    return extents
      .segments(start, end)
      .flatMap(([from, to, at]) => (at === undefined ? [] : gaps.missing.segments(at, at + to - from)))
      .flatMap(([from, to, at]): Range[] => (at === undefined ? [] : [[from, to]]));
  }

  /** Whether some blob, other than `except`, has this version as its origin. */
  relyOn(version: Id, except?: number): boolean {
    for (const { blob, origin } of this.#byBlob.values())
      if (origin.version === version && blob !== except) return true;
    return false;
  }

  /** The versions that servers must keep. */
  origins(): Origin[] {
    return [...this.#origins];
  }

  open(blob: number, origin: Origin, missing: Extents): Gaps {
    const gaps = this.#add(blob, { origin, missing: missing.toArray(), sums: [] });
    this.save(gaps);
    return gaps;
  }

  /** Takes whatever is missing of these bytes of the origin. */
  fill({ blob, missing, checksums }: Gaps, data: Buffer, offset: number): void {
    for (const [from, to, at] of missing.segments(offset, offset + data.length)) {
      if (at === undefined) continue;
      const part = data.subarray(from - offset, to - offset);
      this.files.write(blob, part, from);
      checksums.note(part, from, true);
      missing.unmap(from, to);
    }
  }

  /** The current transaction relies on what has come. */
  save({ blob, origin, missing, checksums }: Gaps): void {
    for (const sum of checksums.seal((at, length) => this.files.checksum(blob, at, length)))
      this.store.witness([blob, ...sum]);
    this.#table.set(blob, { origin, missing: missing.toArray(), sums: checksums.sums });
  }

  /** The blob is whole, or no record names it any longer. */
  close(blob: number): void {
    const gaps = this.#byBlob.get(blob);
    if (!gaps) return;
    this.#byBlob.delete(blob);
    this.#table.delete(blob);
    this.store.whenDurable(() => this.#origins.delete(gaps.origin));
  }

  #add(blob: number, row: GapsRow): Gaps {
    const gaps = new Gaps(blob, row);
    this.#byBlob.set(blob, gaps);
    this.#origins.add(gaps.origin);
    return gaps;
  }
}
