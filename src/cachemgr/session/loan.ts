import type { Clock, Timer } from "../../platform/clock.js";
import type { Link } from "./link.js";

const IDLE_ROUND_TRIPS = 5;
const MIN_IDLE_MS = 25;
const MAX_IDLE_MS = 1000;

/**
 * How long a loan is kept without use. Colleagues wait for a laptop that falls silent with one, and a call that comes after
 * a longer pause would gain little by it.
 */
export function idleLimitMs({ connection }: Link): number {
  return Math.min(MAX_IDLE_MS, Math.max(MIN_IDLE_MS, IDLE_ROUND_TRIPS * connection.stats().minRoundTripMs));
}

/** The server's leave to decide alone what it usually decides: the locks on a file, or the new names in a directory. */
export class Loan {
  readonly #idleMs: number;
  readonly #endsAtMs: number;
  #usedAtMs: number;
  #timer: Timer;

  /** `onDue` is called when it has been idle, or has lasted `maxMs`. */
  constructor(
    private readonly clock: Clock,
    private readonly link: Link,
    private readonly onDue: () => void,
    maxMs = Number.POSITIVE_INFINITY,
  ) {
    this.#idleMs = idleLimitMs(link);
    this.#usedAtMs = clock.nowMs();
    this.#endsAtMs = this.#usedAtMs + maxMs;
    this.#timer = clock.after(this.#idleMs, () => this.#check());
  }

  /** False if the server may have ended the session. */
  get isValid(): boolean {
    return this.link.promises.hasLease;
  }

  used(): void {
    this.#usedAtMs = this.clock.nowMs();
  }

  end(): void {
    this.#timer.cancel();
  }

  #check(): void {
    const leftMs = Math.min(this.#endsAtMs, this.#usedAtMs + this.#idleMs) - this.clock.nowMs();
    if (leftMs <= 0) this.onDue();
    else this.#timer = this.clock.after(Math.max(1, leftMs), () => this.#check());
  }
}
