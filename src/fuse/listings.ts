/**
 * The kernel keeps a directory's listing and forgets it at the directory's own changes. It knows nothing of colleagues or of a
 * promise's end, so a listing that those have outdated is dropped before the directory is opened again, and while it is open.
 */
import type { Name } from "../protocol/names.js";
import type { KernelCache } from "./kernel-cache.js";
import type { KernelNode } from "./nodes.js";
import type { Snapshot } from "./snapshot.js";

const MAX_KEPT_NAMES = 50_000;
/** What a listing costs beyond its names. */
const LISTING_NAMES = 4;
const WATCH_MS = 1000;

/**
 * A program may begin a listing in the kernel's cache and have to finish it here. So an offset must keep its meaning: it counts
 * through all the listings that were handed out since the directory was last opened by one program alone.
 */
interface Offsets {
  readonly first: number;
  readonly snapshots: readonly Snapshot[];
  readonly end: number;
}

/** In names. */
function costOf({ first, end, snapshots }: Offsets): number {
  return end - first + snapshots.length * LISTING_NAMES;
}

export class Listings {
  /** The least recently listed first. */
  private readonly kept = new Map<KernelNode, Offsets>();
  private readonly opened = new Set<KernelNode>();
  private keptNames = 0;
  private watch: NodeJS.Timeout | undefined;

  constructor(private readonly cache: KernelCache) {}

  /** Returns what to wait for, if anything. */
  open(node: KernelNode): Promise<void> | undefined {
    node.listers++;
    this.opened.add(node);
    this.watch ??= setTimeout(this.look, WATCH_MS).unref();
    return this.dropIfOutdated(node);
  }

  close(node: KernelNode): void {
    if (--node.listers === 0) this.opened.delete(node);
  }

  /** Notes a listing that is being handed out, and returns the offset before its first name. */
  add(node: KernelNode, snapshot: Snapshot, validMs: number, isAfterOpen: boolean): number {
    const old = this.take(node);
    const isAlone = isAfterOpen && node.listers === 1;
    const start = isAlone ? 0 : (old?.end ?? 0);
    const earlier = old && !isAlone && old.end - old.first < MAX_KEPT_NAMES ? old : undefined;
    const offsets = {
      first: earlier?.first ?? start,
      snapshots: [...(earlier?.snapshots ?? []), snapshot],
      end: start + snapshot.length,
    };
    // Another reader may still be filling the kernel's cache from an older listing.
    node.listedUntilMs = Math.min(performance.now() + validMs, isAlone ? Number.POSITIVE_INFINITY : node.listedUntilMs);
    this.kept.set(node, offsets);
    this.keptNames += costOf(offsets);
    for (const other of this.kept.keys()) {
      if (this.keptNames <= MAX_KEPT_NAMES) break;
      if (other.listers > 0) continue;
      this.take(other);
      other.listedUntilMs = 0;
    }
    return start;
  }

  nameBefore(node: KernelNode, offset: number): Name | undefined {
    const offsets = this.kept.get(node);
    if (!offsets || offset <= offsets.first) return undefined;
    let index = offset - offsets.first - 1;
    for (const snapshot of offsets.snapshots) {
      if (index < snapshot.length) return snapshot.at(index).name;
      index -= snapshot.length;
    }
    return undefined;
  }

  private take(node: KernelNode): Offsets | undefined {
    const offsets = this.kept.get(node);
    if (offsets) this.keptNames -= costOf(offsets);
    this.kept.delete(node);
    return offsets;
  }

  private dropIfOutdated(node: KernelNode): Promise<void> | undefined {
    if (node.mayHavePages && performance.now() >= node.listedUntilMs) node.markStale();
    return this.cache.freshen(node);
  }

  /** For programs that keep a directory open, and rewind it. */
  private readonly look = (): void => {
    this.watch = this.opened.size > 0 ? setTimeout(this.look, WATCH_MS).unref() : undefined;
    for (const node of this.opened) void this.dropIfOutdated(node);
  };
}
