import type { Clock } from "../../platform/clock.js";
import { type Id, NONE } from "../../protocol/ids.js";
import { MAX_INLINE_BYTES } from "../../protocol/limits.js";
import { recent } from "../recent.js";
import { type Entry, nodeOf, originOf, volumeOf } from "./entry.js";

const MAX_FILES = 10_000;
/** A burst of saves that ends within this time has only its last sent. */
const GRACE_MS = 5000;
const MIN_WASTED_UPLOADS = 2;
/** A store that is made this long after an upload was given up belongs to other work. */
const SERIES_GAP_MS = 60_000;
/** A version is not worth finishing if it is over this many times as large as the next. */
export const MAX_SHRINKING = 4;

/** Whether a store is small enough to be sent ahead of a later version of `size` bytes. */
export function isWorthFinishing({ contents }: Entry, size: number): boolean {
  return (contents?.size ?? 0) <= MAX_SHRINKING * size;
}

/** Files that have replaced each other before the contents of any had arrived. */
interface Run {
  /** The first store that was given up. */
  readonly origin: Id;
  /** How many were. */
  readonly length: number;
  readonly isHeir: boolean;
}

interface Waste {
  readonly uploads: number;
  readonly bytes: number;
  readonly atNs: bigint;
}

/** How far a lane had come through the log, a grace ago. */
class Progress {
  #passed: Id = NONE;
  #latest: Id = NONE;
  #next: { readonly id: Id; readonly atMs: number } | undefined;

  reach(id: Id, nowMs: number): void {
    this.#latest = Math.max(this.#latest, id);
    this.passed(nowMs);
  }

  passed(nowMs: number): Id {
    if (this.#next && nowMs - this.#next.atMs >= GRACE_MS) [this.#passed, this.#next] = [this.#next.id, undefined];
    if (this.#latest > this.#passed) this.#next ??= { id: this.#latest, atMs: nowMs };
    return this.#passed;
  }
}

/**
 * A save takes the last one's unsent contents out of the log, and goes to its end. A delete takes them out too. If either comes
 * faster than the link carries the work, some files would never arrive. This says which stores are to be sent all the same.
 */
export class Starvation {
  readonly #ordered = new Progress();
  readonly #urgent = new Progress();
  /** By its latest file. */
  readonly #runs = recent<Id, Run>(MAX_FILES);
  /** The uploads that have been given up since a large one last arrived. */
  #waste: Waste | undefined;
  /** Hears of a store that outlasts its file's delete. */
  onOutlasting: ((store: Entry) => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly isSilent: (volume: number) => boolean,
  ) {}

  arrived(store: Entry): void {
    this.#reach(store);
    this.#runs.delete(nodeOf(store.record.update));
    if ((store.contents?.size ?? 0) > MAX_INLINE_BYTES) this.#waste = undefined;
  }

  /** For a store whose upload had begun. */
  givenUp(store: Entry, sentBytes: number): void {
    this.#reach(store);
    const { uploads = 0, bytes = 0 } = this.#wasteBefore(store) ?? {};
    this.#waste = { uploads: uploads + 1, bytes: bytes + sentBytes, atNs: this.clock.wallNs() };
  }

  /** All of a file's unsent contents, from `first` on, are being given up for those of another. */
  passOn(first: Entry, successor: Id, isHeir: boolean): void {
    const { origin, length } = this.#runOf(first) ?? { origin: originOf(first), length: 0 };
    this.#runs.delete(nodeOf(first.record.update));
    this.#runs.set(successor, { origin, length: length + 1, isHeir });
  }

  /** Whether the contents that a store has taken over from would have been sent by now. */
  hasMissedTurn(store: Entry): boolean {
    const origin = Math.min(this.#runOf(store)?.origin ?? store.id, originOf(store));
    return origin < store.id && origin <= this.#laneOf(store).passed(this.clock.nowMs());
  }

  /** Whether a store must be sent although another file replaces its own. That name change then waits, so a second save is not enough. */
  outlastsReplacement(store: Entry): boolean {
    const length = store.refusal ? 0 : (this.#runOf(store)?.length ?? 0);
    return (length > 0 && store.pulled) || (length > 1 && this.hasMissedTurn(store));
  }

  /** Likewise if its file is renamed, and that has lately been the first step of a save. */
  outlastsGoingAside(store: Entry): boolean {
    return this.#runOf(store)?.isHeir === true && this.outlastsReplacement(store);
  }

  /** Likewise for a delete. No more is sent of a deleted file than has come to nothing already. */
  outlastsDelete(store: Entry): boolean {
    const waste = store.started && !this.isSilent(volumeOf(store)) ? this.#wasteBefore(store) : undefined;
    if (!waste || waste.uploads < MIN_WASTED_UPLOADS || waste.bytes < (store.contents?.size ?? 0)) return false;
    this.onOutlasting?.(store);
    return true;
  }

  #wasteBefore({ record: { update } }: Entry): Waste | undefined {
    return this.#waste && Number(update.timeNs - this.#waste.atNs) / 1e6 < SERIES_GAP_MS ? this.#waste : undefined;
  }

  #runOf(store: Entry): Run | undefined {
    return this.#runs.get(nodeOf(store.record.update));
  }

  #reach(store: Entry): void {
    if (!store.pulled) this.#laneOf(store).reach(store.id, this.clock.nowMs());
  }

  #laneOf({ urgent }: Entry): Progress {
    return urgent ? this.#urgent : this.#ordered;
  }
}
