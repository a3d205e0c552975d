import { availableParallelism } from "node:os";
import { Piscina } from "piscina";
import type { Measures } from "../replay/index.js";
import type { Job } from "./worker.js";

/** No step of the search has more candidates. */
const MAX_THREADS = 5;

interface Timed {
  readonly measures: Measures;
  readonly tookMs: number;
}

/** Runs simulations side by side. Jobs wait here and not in piscina, so that one can still be given up at its turn. */
export class SimulationPool {
  readonly threads = Math.min(MAX_THREADS, availableParallelism());
  readonly #pool = new Piscina({
    filename: new URL("./worker.js", import.meta.url).href,
    resourceLimits: { maxYoungGenerationSizeMb: 192 },
    minThreads: this.threads,
    maxThreads: this.threads,
  });
  readonly #waiting: (() => void)[] = [];
  #free = this.threads;

  run(job: Job): Promise<Timed> {
    return this.#inTurn(() => this.#timed(job));
  }

  runIf(isStillWanted: () => boolean, job: Job): Promise<Timed | undefined> {
    return this.#inTurn(async () => (isStillWanted() ? this.#timed(job) : undefined));
  }

  close(): Promise<void> {
    this.#waiting.length = 0;
    return this.#pool.destroy();
  }

  async #timed(job: Job): Promise<Timed> {
    const beganMs = performance.now();
    return { measures: await this.#pool.run(job), tookMs: performance.now() - beganMs };
  }

  async #inTurn<T>(work: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await work();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}
