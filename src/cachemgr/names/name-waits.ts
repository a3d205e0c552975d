import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import { recent } from "../recent.js";

const MAX_DIRECTORIES = 100;
/** A program that goes through a directory's names takes no longer than this between two. */
const SCAN_GAP_MS = 100;
const NEW_NAME_MS = 10 * 60_000;

/** What programs have lately waited for in directories that colleagues change, which tells what they will ask next. */
export class NameWaits {
  readonly #known = recent<Id, { readonly name: Name | undefined; readonly atMs: number }>(MAX_DIRECTORIES);
  readonly #newAtMs = recent<Id, number>(MAX_DIRECTORIES);

  constructor(private readonly clock: Clock) {}

  /** A wait for a name that was cached has ended, or without `name` one for the listing. */
  endedForKnown(directory: Id, name?: Name): void {
    this.#known.set(directory, { name, atMs: this.clock.nowMs() });
  }

  endedForNew(directory: Id): void {
    this.#newAtMs.set(directory, this.clock.nowMs());
  }

  /** Whether this name follows the listing or another, as in `ls -l` and `git status`. */
  isScanning(directory: Id, name: Name): boolean {
    const last = this.#known.get(directory);
    return last !== undefined && last.name !== name && this.clock.nowMs() - last.atMs < SCAN_GAP_MS;
  }

  /** Whether names are being made there, as by saves under a temporary one. */
  expectsNew(directory: Id): boolean {
    const atMs = this.#newAtMs.get(directory);
    return atMs !== undefined && this.clock.nowMs() - atMs < NEW_NAME_MS;
  }
}
