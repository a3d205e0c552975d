import { FsError } from "../../protocol/errors.js";
import { Condition } from "../waiting.js";

/** How long work tells where it stands, and hears that it should stop. */
export interface Job {
  readonly signal?: AbortSignal;
  report?(step: { readonly text: string; readonly done?: number; readonly total?: number }): void;
}

export interface Totals {
  readonly directories: number;
  readonly files: number;
  /** The sizes of the files. */
  readonly bytes: number;
}

export function checkNotStopped({ signal }: Job): void {
  if (signal?.aborted) throw new FsError("EINTR", "it was interrupted; run it again");
}

/** Keeps several calls on their way, so that a long round trip does not set the pace. */
export class Pipeline {
  readonly #moved = new Condition();
  #running = 0;
  #weight = 0;
  #failure: { readonly error: unknown } | undefined;

  constructor(private readonly maxWeight: number) {}

  /** Resolves once `work` has been started. Throws the error of any earlier work. */
  async start(weight: number, work: () => Promise<void>): Promise<void> {
    while (this.#running > 0 && this.#weight + weight > this.maxWeight && !this.#failure) await this.#moved.changed();
    if (this.#failure) return this.finished();
    this.#running++;
    this.#weight += weight;
    work()
      .catch((error: unknown) => {
        this.#failure ??= { error };
      })
      .finally(() => {
        this.#running--;
        this.#weight -= weight;
        this.#moved.notify();
      });
  }

  async finished(): Promise<void> {
    while (this.#running > 0) await this.#moved.changed();
    if (this.#failure) throw this.#failure.error;
  }
}
