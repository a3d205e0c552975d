import { Condition } from "./waiting.js";

/** Bounds the bytes that transfers have on their way. Small enough to waste little, large enough to fill the link. */
export class Window {
  readonly #freed = new Condition();
  #bytes = 0;

  constructor(private readonly limitBytes: () => number) {}

  get bytes(): number {
    return this.#bytes;
  }

  get isFull(): boolean {
    return this.#bytes >= this.limitBytes();
  }

  freed(): Promise<void> {
    return this.#freed.changed();
  }

  /** Returns the function that gives the bytes back. */
  take(bytes: number): () => void {
    this.#bytes += bytes;
    return () => {
      this.#bytes -= bytes;
      this.#freed.notify();
    };
  }
}
