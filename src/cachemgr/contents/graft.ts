/** Adds a new version's changes to the end of the older version's blob, as a program's writes would be added. */
import { sleep } from "../../platform/clock.js";
import type { Platform } from "../../platform/platform.js";
import type { Contents } from "./blob.js";
import { DamagedBlobError, DiskFullError } from "./blob-files.js";
import type { Comparison } from "./comparison.js";
import type { CachedVersion, ContentCache } from "./content-cache.js";
import type { Download } from "./download.js";
import { Extents } from "./extents.js";
import type { Space } from "./space.js";
import { WorkingCopy } from "./working-copy.js";

const STEP_BYTES = 1024 * 1024;
/** What the new version drops can no longer be found, and may come back. If it is more than these, a copy is better. */
const MAX_LOST_BYTES = 1024 * 1024;
const MAX_LOST_PART = 1 / 32;

export interface GraftParts {
  readonly platform: Platform;
  readonly cache: ContentCache;
  readonly space: Space;
}

/** Completes a download that has all the changes. False if a plain copy would serve better, or `isAllowed` ceases to hold. */
export async function graft(
  parts: GraftParts,
  download: Download,
  older: CachedVersion,
  comparison: Comparison,
  isAllowed: () => boolean,
): Promise<boolean> {
  const { platform, cache, space } = parts;
  if (!comparison.changed.toArray().every(([start, end]) => download.has(start, end))) return false;
  const [base, arrived] = [cache.pin(older), cache.retain(download.contents)];
  let copy: WorkingCopy | undefined;
  try {
    const kept = { blob: base.blob, size: download.target.size, extents: keptOf(base, comparison) };
    if (!isWorthIt(parts, base, kept) || !space.fits(comparison.changed.bytes, download.isGuess)) return false;
    copy = new WorkingCopy(cache, kept);
    let sinceRest = 0;
    for (const [start, end] of comparison.changes(() => STEP_BYTES)) {
      const part = Buffer.allocUnsafe(end - start);
      cache.read(arrived, part, start);
      copy.write(part, start);
      sinceRest += part.length;
      if (sinceRest < STEP_BYTES) continue;
      sinceRest = 0;
      await sleep(platform.clock, 0);
      if (!isAllowed()) return false;
    }
    download.completeIn(copy.freeze());
    return true;
  } catch (error) {
    // The plain download mends the one, and passes through the other.
    if (error instanceof DamagedBlobError || error instanceof DiskFullError) return false;
    throw error;
  } finally {
    copy?.release();
    cache.unpin(base.blob);
    cache.unpin(arrived.blob);
  }
}

/** Where the new version's unchanged bytes lie. */
function keptOf(base: Contents, { kept }: Comparison): Extents {
  const extents = new Extents();
  for (const [start, end, old] of kept.toArray())
    for (const [from, to, at] of base.extents.segments(old, old + end - start))
      if (at !== undefined) extents.map(start + from - old, start + to - old, at);
  return extents;
}

function isWorthIt({ cache, space }: GraftParts, base: Contents, kept: Contents): boolean {
  if (base.blob.hasWriter || WorkingCopy.isWorn(kept)) return false;
  const [oldBytes, keptBytes] = [base.extents.bytes, kept.extents.bytes];
  const hasRoomForBoth = cache.usedBytes + keptBytes <= space.limitBytes;
  return !hasRoomForBoth || oldBytes - keptBytes <= Math.max(MAX_LOST_BYTES, MAX_LOST_PART * oldBytes);
}
