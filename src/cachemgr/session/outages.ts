import { type Distribution, Histogram } from "../../platform/histogram.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import { OUTAGE_BOUNDS_MS } from "../../protocol/measurements.js";

export interface OutageFigures {
  /** Those that are over. */
  readonly outageMs: Distribution;
  /** How long the present one has lasted, or 0. */
  readonly currentOutageMs: number;
  /** The whole length of every outage in which something needed the server, the present one included. */
  readonly inconvenienceMs: number;
}

/** Times the server's silences of `PATIENCE_MS` and more. */
export class Outages {
  readonly #lengths = new Histogram(OUTAGE_BOUNDS_MS);
  #heardAtMs: number | undefined;
  #sinceMs: number | undefined;
  #wasNeeded = false;
  #inconvenienceMs = 0;

  get isUnderWay(): boolean {
    return this.#sinceMs !== undefined;
  }

  observe(nowMs: number, silentForMs: number, isNeeded: boolean): void {
    if (silentForMs >= PATIENCE_MS) {
      // A refusal is dated back, so that nobody waits for it to pass. The outage is not.
      this.#sinceMs ??= Math.max(nowMs - silentForMs, this.#heardAtMs ?? Number.NEGATIVE_INFINITY);
      this.#wasNeeded ||= isNeeded;
      return;
    }
    this.#heardAtMs = nowMs - silentForMs;
    if (this.#sinceMs === undefined) return;
    const lengthMs = Math.max(0, this.#heardAtMs - this.#sinceMs);
    this.#lengths.add(lengthMs);
    if (this.#wasNeeded) this.#inconvenienceMs += lengthMs;
    this.#sinceMs = undefined;
    this.#wasNeeded = false;
  }

  read(nowMs: number): OutageFigures {
    const currentOutageMs = Math.round(nowMs - (this.#sinceMs ?? nowMs));
    const inconvenienceMs = Math.round(this.#inconvenienceMs) + (this.#wasNeeded ? currentOutageMs : 0);
    return { outageMs: this.#lengths.read(), currentOutageMs, inconvenienceMs };
  }
}
