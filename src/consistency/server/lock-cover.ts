import { firstIndex } from "../../platform/search.js";
import type { DeviceLock } from "../../protocol/grants.js";

/** `end` is inclusive. */
interface Run {
  readonly start: number;
  end: number;
}

/** The bytes that a set of locks covers, so that each lock of another set is judged by one search. */
export class LockCover {
  /** In each space, in order and apart. */
  private readonly locked: Record<DeviceLock["space"], Run[]> = { fcntl: [], flock: [] };
  private readonly written: Record<DeviceLock["space"], Run[]> = { fcntl: [], flock: [] };

  constructor(locks: readonly DeviceLock[]) {
    for (const lock of locks.toSorted((a, b) => a.start - b.start)) {
      extend(this.locked[lock.space], lock);
      if (lock.write) extend(this.written[lock.space], lock);
    }
  }

  includes({ space, start, end, write }: DeviceLock): boolean {
    return reachFrom((write ? this.written : this.locked)[space], start) >= end;
  }

  collides({ space, start, end, write }: DeviceLock): boolean {
    return reachFrom((write ? this.locked : this.written)[space], end) >= start;
  }
}

function extend(runs: Run[], { start, end }: DeviceLock): void {
  const last = runs.at(-1);
  if (last && start <= last.end + 1) last.end = Math.max(last.end, end);
  else if (start <= end) runs.push({ start, end });
}

/** The end of the last run that starts at or before a byte, or -1. */
function reachFrom(runs: readonly Run[], byte: number): number {
  return runs[firstIndex(runs, ({ start }) => start > byte) - 1]?.end ?? -1;
}
