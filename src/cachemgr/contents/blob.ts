/**
 * A version is a list of extents in a blob, a plain file. Bytes of a closed version are never overwritten: a rewrite puts
 * its changes at the blob's end, under new extents. So a closed version stays frozen at no cost, while it uploads and
 * through a crash, and the price is a copy now and then to shed what no extent uses.
 */
import { Checksums, type Sum } from "./checksums.js";
import type { CutList } from "./cut-list.js";
import type { Extent, Extents } from "./extents.js";
import type { SentPrefix } from "./sent-prefix.js";

/** Where a version lies, as records hold it. */
export interface Placement {
  readonly blob: number;
  /** The blob's length, and how much of it is not a hole. */
  readonly blobEnd: number;
  readonly blobBytes: number;
  readonly sums: readonly Sum[];
  readonly size: number;
  readonly extents: readonly Extent[];
}

/** A blob that something in memory uses. */
export class Blob {
  pins = 0;
  /** Only one working copy may add to a blob at a time. */
  hasWriter = false;
  /** The part of `bytes` that the cache's stored total includes. */
  recordedBytes = 0;
  checksums = new Checksums();
  cuts: CutList | undefined;
  sent: SentPrefix | undefined;

  constructor(
    readonly id: number,
    public end: number,
    public bytes: number,
  ) {}
}

export interface Contents {
  readonly blob: Blob;
  readonly size: number;
  readonly extents: Extents;
}

export function placementOf({ blob, size, extents }: Contents): Placement {
  return {
    blob: blob.id,
    blobEnd: blob.end,
    blobBytes: blob.bytes,
    sums: blob.checksums.sums,
    size,
    extents: extents.toArray(),
  };
}
