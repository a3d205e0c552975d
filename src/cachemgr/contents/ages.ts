import type { Clock } from "../../platform/clock.js";
import { numberKey, parseNumberKey } from "../../platform/database.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

/** A use that follows the last by less than this is not recorded. */
const TOUCH_MS = 1000;
/** A file that has not been used for this long is worth less than a guess. */
const FORGOTTEN_MS = 24 * 3_600_000;
/** A guess that has not been used is recorded as if it would be forgotten after this long. */
const GUESS_MS = 10 * 60_000;
const SPARED_MS = 60_000;

interface Aged {
  readonly blob: number;
  readonly usedAtMs: number;
}

/** The order in which cached versions are evicted. */
export class Ages {
  readonly #table: Table<number>;
  #lastUseMs = 0;
  #sparedUntilMs = 0;

  constructor(
    store: Store,
    private readonly clock: Clock,
  ) {
    this.#table = new Table(store, "ages");
  }

  ofUse(): number {
    this.#lastUseMs = Math.max(this.#lastUseMs, this.#wallMs());
    return this.#lastUseMs;
  }

  ofGuess(): number {
    return this.#wallMs() - FORGOTTEN_MS + GUESS_MS;
  }

  /** For what a pin keeps. They all share a time in the near future, which evictions pass over in one step until it has come. */
  ofSpared(): number {
    if (this.#wallMs() >= this.#sparedUntilMs) this.#sparedUntilMs = this.#wallMs() + SPARED_MS;
    return this.#sparedUntilMs;
  }

  /** The next eviction looks at the spared again. Returns whether there may be any. */
  stopSparing(): boolean {
    const wasSparing = this.#wallMs() < this.#sparedUntilMs;
    this.#sparedUntilMs = 0;
    return wasSparing;
  }

  isJustUsed({ usedAtMs }: Aged): boolean {
    return Math.abs(this.#wallMs() - usedAtMs) < TOUCH_MS;
  }

  set(aged: Aged, old: Aged | undefined): void {
    if (old?.usedAtMs === aged.usedAtMs) return;
    if (old) this.delete(old);
    this.#table.set(keyOf(aged), aged.blob);
  }

  delete(aged: Aged): void {
    this.#table.delete(keyOf(aged));
  }

  /** The blobs that were used longest ago first. For a guess, only those that nobody seems to want. */
  *oldest(forGuess: boolean): Generator<number> {
    const limitMs = forGuess ? this.#wallMs() - FORGOTTEN_MS : Number.POSITIVE_INFINITY;
    const sparedMs = this.#wallMs() < this.#sparedUntilMs ? this.#sparedUntilMs : undefined;
    for (const [key, blob] of this.#table.rows()) {
      const usedAtMs = parseNumberKey(key.slice(0, key.length / 2));
      if (usedAtMs > limitMs) return;
      if (usedAtMs === sparedMs) break;
      yield blob;
    }
    // A clock that has been set back leaves later ones.
    if (sparedMs !== undefined && !forGuess)
      for (const [, blob] of this.#table.rows(numberKey(sparedMs + 1))) yield blob;
  }

  #wallMs(): number {
    return Number(this.clock.wallNs() / 1_000_000n);
  }
}

function keyOf({ usedAtMs, blob }: Aged): string {
  return numberKey(usedAtMs) + numberKey(blob);
}
