import type { Clock, Timer } from "../../platform/clock.js";
import type { Sample } from "./measures.js";

const FIRST_PERIOD_MS = 100;
const MAX_SAMPLES = 200;

/** Samples a run of unknown length: when there are too many samples, every other one goes and the period doubles. */
export class Sampler {
  #samples: Sample[] = [];
  #periodMs = FIRST_PERIOD_MS;
  #timer: Timer | undefined;
  #taking: Promise<void>;

  constructor(
    private readonly clock: Clock,
    private readonly take: () => Promise<Sample>,
  ) {
    this.#taking = this.#next();
  }

  async stop(): Promise<Sample[]> {
    await this.#taking;
    this.#timer?.cancel();
    return this.#samples;
  }

  async #next(): Promise<void> {
    try {
      this.#samples.push(await this.take());
    } catch {
      // The client has gone, which the replay itself reports.
      return;
    }
    if (this.#samples.length > MAX_SAMPLES) {
      this.#samples = this.#samples.filter((_, index) => index % 2 === 0);
      this.#periodMs *= 2;
    }
    this.#timer = this.clock.after(this.#periodMs, () => {
      this.#taking = this.#next();
    });
  }
}
