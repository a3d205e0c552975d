import type { PrefetchSettings } from "../prefetch/prefetcher.js";
import { MAX_TRANSFER_BYTES } from "../protocol/limits.js";
import { DEFAULT_PRIORITIES, type PriorityTable } from "../protocol/priorities.js";

export interface Settings extends PrefetchSettings {
  readonly cacheBytes: number;
  /**
   * `asynchronous` sends updates as soon as the link has room. The paper's baselines: `synchronous` makes each call wait
   * for its commit, and `logging` holds updates back for `logDelayMs`.
   */
  readonly writeback: "asynchronous" | "synchronous" | "logging";
  readonly logDelayMs: number;
  /** While most of what is written is soon replaced or deleted, updates wait a few seconds in case they are too. */
  readonly ageing: boolean;
  /** A large file begins to be sent while it is still being written, if nothing else waits. It needs `deltas`. */
  readonly headStart: boolean;
  /** A write to a large file that is not cached does not wait for the rest of it. It needs `deltas`. */
  readonly backfill: boolean;
  /** How an update to a shared file is announced. `strict`, the paper's synchronous invalidation, makes the writer wait. */
  readonly invalidation: "asynchronous" | "strict" | "none";
  /** Shared files are written back ahead of unshared ones. False is the paper's uniform writeback. */
  readonly sharedFirst: boolean;
  /** `open` waits for the whole file, as in the paper, rather than each read for its own range. */
  readonly wholeFileFetch: boolean;
  /** Transfer only the chunks that the other side lacks. */
  readonly deltas: boolean;
  readonly compression: boolean;
  readonly priorities: PriorityTable;
}

export const DEFAULT_SETTINGS: Settings = {
  cacheBytes: 10 * 1024 ** 3,
  writeback: "asynchronous",
  logDelayMs: 1000,
  ageing: true,
  headStart: true,
  backfill: true,
  invalidation: "asynchronous",
  sharedFirst: true,
  wholeFileFetch: false,
  deltas: true,
  compression: true,
  prefetch: "learned",
  prefetchBudgetBytes: 64 * 1024 ** 2,
  priorities: DEFAULT_PRIORITIES,
};

/** Everything that MFS adds to the paper, switched off. */
export const PAPER_SETTINGS: Settings = {
  ...DEFAULT_SETTINGS,
  ageing: false,
  headStart: false,
  backfill: false,
  wholeFileFetch: true,
  deltas: false,
  compression: false,
  prefetch: "groups",
  priorities: {
    ...DEFAULT_PRIORITIES,
    minimumShares: { validate: 0, fetch: 0, "store-attr": 0, "store-fast": 0, "store-data": 0, prefetch: 0 },
    shortFirst: false,
  },
};

/** Whether a file crosses the link as one message, as in the paper, rather than in parts. */
export function travelsWhole({ wholeFileFetch, deltas }: Settings, size: number): boolean {
  return wholeFileFetch && !deltas && size <= MAX_TRANSFER_BYTES;
}
