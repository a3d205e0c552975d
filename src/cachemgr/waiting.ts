import { type Clock, sleep } from "../platform/clock.js";
import { FsError } from "../protocol/errors.js";
import type { Interruptible } from "./file-system.js";

const ITEMS_PER_TURN = 500;

/** Undefined if there is nothing to wait for. For steps of every call that seldom wait: a promise would cost more than they do. */
export type Waiting = Promise<void> | undefined;

export function interrupted(): FsError {
  return new FsError("EINTR", "interrupted");
}

/** `work`, unless the caller is interrupted first. The work itself goes on. */
export function interruptible<T>(work: Promise<T>, caller: Interruptible | undefined): Promise<T> {
  const signal = caller?.signal;
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(interrupted());
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

export function ignore(): void {}

/** Lets other work run between items. A long step would hold up every call, and be taken for a sleep that ends all promises. */
export async function inTurns<T>(clock: Clock, items: Iterable<T>, each: (item: T) => void): Promise<void> {
  let count = 0;
  for (const item of items) {
    each(item);
    if (++count % ITEMS_PER_TURN === 0) await sleep(clock, 0);
  }
}

/** Wakes all who wait, to look again at whatever they are waiting for. */
export class Condition {
  #wake: (() => void) | undefined;
  #next: Promise<void> | undefined;

  changed(): Promise<void> {
    this.#next ??= new Promise((resolve) => {
      this.#wake = resolve;
    });
    return this.#next;
  }

  notify(): void {
    this.#wake?.();
    this.#wake = this.#next = undefined;
  }
}

/** Runs one piece of work at a time, in the order of asking. */
export class Mutex {
  #last: Promise<void> | undefined;

  /** An interrupt while it waits for its turn gives `EINTR`, and the work is not done. */
  async run<T>(work: () => Promise<T>, caller?: Interruptible): Promise<T> {
    const earlier = this.#last;
    let finish: () => void = ignore;
    const mine = new Promise<void>((resolve) => {
      finish = resolve;
    });
    const last = earlier ? earlier.then(() => mine) : mine;
    this.#last = last;
    void last.then(() => {
      if (this.#last === last) this.#last = undefined;
    });
    try {
      if (earlier) await interruptible(earlier, caller);
      return await work();
    } finally {
      finish();
    }
  }
}

/** Lets callers share a request, without anyone being given an answer that was out of date before they asked. */
export class SharedRequests<Key> {
  readonly #running = new Map<Key, Promise<void>>();

  running(key: Key): Promise<void> | undefined {
    return this.#running.get(key);
  }

  async run(key: Key, satisfied: () => boolean, start: () => Promise<void>): Promise<void> {
    const earlier = this.#running.get(key);
    if (earlier) {
      await earlier;
      if (satisfied()) return;
    }
    let request = this.#running.get(key);
    if (!request) {
      request = start().finally(() => this.#running.delete(key));
      this.#running.set(key, request);
    }
    await request;
  }
}
