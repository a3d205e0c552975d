import type { Clock } from "../../platform/clock.js";
import type { Interruptible } from "../file-system.js";
import type { Place } from "../log/entry.js";
import { recent } from "../recent.js";

/** Two requests of one system call are closer than this. */
const SAME_CALL_MS = 50;

/**
 * Each thread's last lookup that came without a promise. The kernel makes such a lookup anew in every system call, so the rest of
 * that call can rely on it. An answer that was asked for again would be no younger when it came.
 */
export class LastLookups {
  readonly #byThread = recent<number, { readonly place: Place; readonly atMs: number }>(100);

  constructor(private readonly clock: Clock) {}

  note(place: Place, caller: Interruptible | undefined): void {
    if (caller?.thread) this.#byThread.set(caller.thread, { place, atMs: this.clock.nowMs() });
  }

  covers([directory, name]: Place, caller: Interruptible | undefined): boolean {
    const last = caller?.thread ? this.#byThread.get(caller.thread) : undefined;
    return last?.place[0] === directory && last.place[1] === name && this.clock.nowMs() - last.atMs < SAME_CALL_MS;
  }
}
