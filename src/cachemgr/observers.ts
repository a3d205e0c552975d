import type { Invalidation, Observer } from "./file-system.js";

/** Those who cache what the cache manager has told them, such as the kernel. */
export class Observers {
  readonly #observers: Observer[] = [];
  readonly #unfinished = new Set<Promise<unknown>>();

  add(observer: Observer): void {
    this.#observers.push(observer);
  }

  async invalidate(what: Invalidation | "everything"): Promise<void> {
    if (this.#observers.length === 0) return;
    const done = Promise.all(this.#observers.map((observer) => observer.invalidate(what)));
    this.#unfinished.add(done);
    await done;
    this.#unfinished.delete(done);
  }

  /** Resolves when all that they have been told so far has taken effect. */
  async settled(): Promise<void> {
    await Promise.all(this.#unfinished);
  }
}
