/** Which ranges of each unfinished upload have come as data, for the readers to whom it is relayed. None of it is on disk. */
import { LRUCache } from "lru-cache";
import type { Id } from "../../protocol/ids.js";
import type { PartPiece } from "../../protocol/updates.js";

const MAX_FEEDS = 256;
/** What lies in further ranges is left to the download that follows the commit. */
const MAX_RANGES = 2048;

/** A position in a feed counts the bytes of its ranges, in the order of their arrival. */
export class Feed {
  /** The file whose readers have been told of this version. A head start, which is still being written, has none. */
  announcedFor: Id | undefined;
  private bytes = 0;
  private isOver = false;
  /** The start and the end of each range in turn. */
  private readonly bounds: number[] = [];
  private readonly waiters = new Set<() => void>();

  /** A reference or a patch takes the link no time, so a reader would gain nothing by having it early. */
  add(offset: number, pieces: readonly PartPiece[]): void {
    let end = offset;
    for (const piece of pieces) {
      end += piece.size;
      if ("hash" in piece && !("kept" in piece)) this.addRange(end - piece.size, end);
    }
    this.wake();
  }

  end(): void {
    this.isOver = true;
    this.wake();
  }

  /** Resolves once it has reached a position or has ended, or if `signal` aborts. Returns whether nothing will follow that position. */
  async reach(position: number, signal: AbortSignal): Promise<boolean> {
    await new Promise<void>((resolve) => {
      const look = (): void => {
        if (this.bytes < position && !this.isOver && !signal.aborted) return;
        this.waiters.delete(look);
        signal.removeEventListener("abort", look);
        resolve();
      };
      this.waiters.add(look);
      signal.addEventListener("abort", look);
      look();
    });
    return this.isOver && this.bytes <= position;
  }

  /** The ranges of the file that lie between two positions. */
  between(from: number, to: number): [start: number, end: number][] {
    const ranges: [number, number][] = [];
    for (let index = 0, position = 0; index < this.bounds.length && position < to; index += 2) {
      const [start, end] = [this.bounds[index] as number, this.bounds[index + 1] as number];
      if (position + end - start > from)
        ranges.push([start + Math.max(0, from - position), Math.min(end, start + to - position)]);
      position += end - start;
    }
    return ranges;
  }

  private addRange(start: number, end: number): void {
    const { bounds } = this;
    if (bounds.at(-1) === start) bounds[bounds.length - 1] = end;
    else if (bounds.length < 2 * MAX_RANGES) bounds.push(start, end);
    else return;
    this.bytes += end - start;
  }

  private wake(): void {
    for (const look of this.waiters) look();
  }
}

export class Feeds {
  private readonly feeds = new LRUCache<Id, Feed>({
    maxSize: MAX_FEEDS,
    sizeCalculation: () => 1,
    dispose: (feed) => feed.end(),
  });

  find(version: Id): Feed | undefined {
    return this.feeds.get(version);
  }

  of(version: Id): Feed {
    const feed = this.feeds.get(version) ?? new Feed();
    this.feeds.set(version, feed);
    return feed;
  }

  /** It has been committed, or given up. */
  end(version: Id): void {
    this.feeds.delete(version);
  }
}
