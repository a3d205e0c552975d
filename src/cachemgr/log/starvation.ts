import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import { recent } from "../recent.js";
import type { Entry } from "./entry.js";

const MAX_FILES = 100;
const STARVED_MS = 10_000;

/**
 * A save under a new name takes the last one's unsent contents out of the log. If saves come faster than the link carries
 * them, none would ever arrive. This says when one is to be sent all the same, although the name change must then wait for it.
 */
export class Starvation {
  /** By the latest of a run of files that have replaced each other, when the first of their contents were given up. */
  readonly #sinceMs = recent<Id, number>(MAX_FILES);

  constructor(private readonly clock: Clock) {}

  /** Whether a store of that file must outlast it. */
  spares(file: Id, store: Entry): boolean {
    if (store.refusal) return false;
    const sinceMs = store.started ? this.#sinceMs.get(file) : undefined;
    return store.pulled || (sinceMs !== undefined && this.clock.nowMs() - sinceMs >= STARVED_MS);
  }

  /** All of a file's unsent contents have been given up for those of another. */
  passOn(file: Id, successor: Id): void {
    this.#sinceMs.set(successor, this.#sinceMs.get(file) ?? this.clock.nowMs());
    this.#sinceMs.delete(file);
  }
}
