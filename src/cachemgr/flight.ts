import { Condition } from "./waiting.js";
import type { Window } from "./window.js";

/** The transfers that one loop has on their way, within a window that other loops may share. */
export class Flight {
  readonly #landed = new Condition();
  #count = 0;
  #failure: { readonly error: unknown } | undefined;

  constructor(readonly window: Window) {}

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  /** It may always have one transfer, so that the others in its window cannot shut it out. */
  get isFull(): boolean {
    return !this.isEmpty && this.window.isFull;
  }

  get hasFailed(): boolean {
    return this.#failure !== undefined;
  }

  start(bytes: number, transfer: () => Promise<unknown>): void {
    const release = this.window.take(bytes);
    const land = (): void => {
      this.#count--;
      release();
      this.#landed.notify();
    };
    this.#count++;
    transfer().then(land, (error: unknown) => {
      this.#failure ??= { error };
      land();
    });
  }

  /** Resolves when the next transfer has ended. */
  landed(): Promise<void> {
    return this.#landed.changed();
  }

  /** Waits for them all, and throws the first error. */
  async finish(): Promise<void> {
    while (!this.isEmpty) await this.landed();
    this.throwIfFailed();
  }

  throwIfFailed(): void {
    if (this.#failure) throw this.#failure.error;
  }
}
