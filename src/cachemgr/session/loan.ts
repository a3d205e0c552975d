import type { Clock, Timer } from "../../platform/clock.js";
import type { Link } from "../session/link.js";

/** A laptop that falls silent with a loan keeps everyone from the file's locks, so one that is idle this long goes back. */
export const LOAN_MS = 1000;

/** The server's leave to change the locks on one file without a word, until the next `lock` call. */
export class LockLoan {
  #usedAtMs: number;
  #timer: Timer;

  constructor(
    private readonly clock: Clock,
    private readonly link: Link,
    private readonly onIdle: () => void,
  ) {
    this.#usedAtMs = clock.nowMs();
    this.#timer = clock.after(LOAN_MS, () => this.#check());
  }

  /** False if the server may have ended the session. */
  use(): boolean {
    this.#usedAtMs = this.clock.nowMs();
    return this.link.promises.hasLease;
  }

  end(): void {
    this.#timer.cancel();
  }

  #check(): void {
    const leftMs = this.#usedAtMs + LOAN_MS - this.clock.nowMs();
    if (leftMs <= 0) this.onIdle();
    else this.#timer = this.clock.after(Math.max(1, leftMs), () => this.#check());
  }
}
