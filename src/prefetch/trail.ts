import { setLatest } from "../platform/latest.js";
import type { Id } from "../protocol/ids.js";
import { isLarge, isMedium, isSmall } from "./kinds.js";
import type { Bearing } from "./shelf.js";
import type { Known } from "./source.js";

/** A program may work in so many directories in turn, as `diff` does in two, and have as many files open. */
export const MAX_AT_ONCE = 8;
const MAX_TREND = 3;
/** With other directories in between, a run takes one file more to show. */
const TAKEN_BEFORE_RUN = 2;

/** What a program has done in one directory. */
interface Place {
  last?: Known;
  /** Steps forwards through names, less those backwards. A few out of order, as between threads, do not turn it. */
  trend: number;
  /** The first few files that it has taken, of those that were not cached. */
  readonly taken: Set<Id>;
  lastStale?: Id;
}

/** A file that has been opened, and not read through. */
export interface Reading {
  readonly file: Known;
  /** It was not cached, or only thanks to a guess. */
  readonly wasNeeded: boolean;
  bytes: number;
}

/** Where a program has just been. A file is *taken* if it is small, or has been read through, or is medium and mostly read. */
export class Trail {
  /** As of the last open. */
  bearing: Bearing | undefined;
  #lastTaken: Known | undefined;
  #hasTakenLarge = false;
  readonly #places = new Map<Id, Place>();
  readonly #readings = new Map<Id, Reading>();

  /** Medium files count only after a file has been taken, and large ones after a large one has. */
  counts(file: Known): boolean {
    return isLarge(file) ? this.#hasTakenLarge : isSmall(file) || this.#lastTaken !== undefined;
  }

  /** Returns whether the program seems to be going through the file's directory. */
  opened(file: Known, wasNeeded: boolean): boolean {
    const place = this.#enter(file.parent);
    const reading = { file, wasNeeded, bytes: 0 };
    setLatest(this.#readings, file.id, reading, MAX_AT_ONCE);
    const previous = place.last?.id === file.id ? undefined : place.last;
    if (previous)
      place.trend = Math.max(-MAX_TREND, Math.min(MAX_TREND, place.trend + (previous.name < file.name ? 1 : -1)));
    place.last = file;
    this.bearing = { file, previous, isBackward: place.trend < 0 };
    const isSecond = this.#lastTaken?.parent === file.parent && this.#lastTaken.id !== file.id;
    const isRun = isSecond || (wasNeeded && place.taken.size >= TAKEN_BEFORE_RUN);
    if (isSmall(file)) this.#take(reading);
    return isRun;
  }

  reading(id: Id): Reading | undefined {
    return this.#readings.get(id);
  }

  read(reading: Reading, bytes: number): void {
    reading.bytes += bytes;
    // The kernel may have the rest from an earlier open.
    if (isMedium(reading.file) && reading.bytes > reading.file.size / 2) this.#take(reading);
  }

  readThrough(reading: Reading): void {
    this.#readings.delete(reading.file.id);
    this.#hasTakenLarge ||= isLarge(reading.file);
    this.#take(reading);
  }

  /** Returns whether something else in the directory was out of date too. */
  foundStale(directory: Id, id: Id): boolean {
    const place = this.#enter(directory);
    const isSecond = place.lastStale !== undefined && place.lastStale !== id;
    place.lastStale = id;
    return isSecond;
  }

  #take({ file, wasNeeded }: Reading): void {
    this.#lastTaken = file;
    const taken = this.#places.get(file.parent)?.taken;
    if (wasNeeded && taken && taken.size < TAKEN_BEFORE_RUN) taken.add(file.id);
  }

  #enter(directory: Id): Place {
    const place = this.#places.get(directory) ?? { trend: 0, taken: new Set() };
    setLatest(this.#places, directory, place, MAX_AT_ONCE);
    return place;
  }
}
