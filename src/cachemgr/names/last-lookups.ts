import type { Clock } from "../../platform/clock.js";
import type { Id } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Place } from "../log/entry.js";
import { recent } from "../recent.js";

/** Two requests of one system call are closer than this. */
const SAME_CALL_MS = 50;

interface Lookup {
  readonly place: Place;
  /** What it found, if that is a regular file. A working directory is used without a lookup. */
  readonly file: Id | undefined;
  readonly atMs: number;
}

/**
 * Each thread's last lookup that came without a promise. The kernel makes such a lookup anew in every system call, so the rest of
 * that call can rely on it. An answer that was asked for again would be no younger when it came.
 */
export class LastLookups {
  readonly #byThread = recent<number, Lookup>(100);

  constructor(private readonly clock: Clock) {}

  note(place: Place, file: Id | undefined, caller: Interruptible | undefined): void {
    if (caller?.thread) this.#byThread.set(caller.thread, { place, file, atMs: this.clock.nowMs() });
  }

  covers([directory, name]: Place, caller: Interruptible | undefined): boolean {
    const place = this.#of(caller)?.place;
    return place?.[0] === directory && place[1] === name;
  }

  found(file: Id, caller: Interruptible | undefined): boolean {
    return this.#of(caller)?.file === file;
  }

  #of(caller: Interruptible | undefined): Lookup | undefined {
    const last = caller?.thread ? this.#byThread.get(caller.thread) : undefined;
    return last && this.clock.nowMs() - last.atMs < SAME_CALL_MS ? last : undefined;
  }
}
