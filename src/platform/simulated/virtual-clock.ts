import type { Clock, Timer } from "../clock.js";

const EPOCH_NS = 1_700_000_000_000_000_000n;
const DEFAULT_LIMIT_MS = 24 * 3600_000;
const MAX_STEPS_PER_TURN = 256;
/** Sorts after every timer that is due at the same moment. */
const LAST = Number.MAX_SAFE_INTEGER;

class VirtualTimer implements Timer {
  constructor(
    readonly dueMs: number,
    readonly order: number,
    public action: (() => void) | undefined,
  ) {}

  cancel(): void {
    this.action = undefined;
  }

  precedes(other: VirtualTimer): boolean {
    return this.dueMs < other.dueMs || (this.dueMs === other.dueMs && this.order < other.order);
  }
}

/** Time that passes only in `run` and `advance`, by jumping to the next timer. Ties fire in the order they were set. */
export class VirtualClock implements Clock {
  private timeMs = 0;
  private timersSet = 0;
  private readonly heap: VirtualTimer[] = [];

  nowMs(): number {
    return this.timeMs;
  }

  wallNs(): bigint {
    return EPOCH_NS + BigInt(Math.round(this.timeMs * 1e6));
  }

  after(delayMs: number, action: () => void): Timer {
    return this.push(new VirtualTimer(this.timeMs + Math.max(delayMs, 0), this.timersSet++, action));
  }

  /**
   * Fires timers until `work` settles. Rejects if no timer is left, if `limitMs` of virtual time pass, or if a timer throws.
   *
   * Node drains the microtasks between two immediates, even within one turn of its loop. So each immediate fires one
   * timer, and a batch of them shares the cost of a turn.
   */
  run<T>(work: Promise<T>, limitMs: number = DEFAULT_LIMIT_MS): Promise<T> {
    return new Promise((resolve, reject) => {
      const endMs = this.timeMs + limitMs;
      let done = false;
      let batch = 2;
      let left = 0;
      const fail = (error: unknown): void => {
        done = true;
        reject(error);
      };
      const refill = (): void => {
        batch = Math.min(2 * batch, MAX_STEPS_PER_TURN);
        for (left = 0; left < batch; left++) setImmediate(step);
      };
      const step = (): void => {
        if (done) return;
        try {
          this.fireNext(endMs, limitMs);
          if (--left === 0) refill();
        } catch (error) {
          fail(error);
        }
      };
      work.then((value) => {
        done = true;
        resolve(value);
      }, fail);
      refill();
    });
  }

  /** Lets `ms` pass, and fires every timer that is due by then. */
  advance(ms: number): Promise<void> {
    const passed = new Promise<void>((resolve) => this.push(new VirtualTimer(this.timeMs + ms, LAST, resolve)));
    return this.run(passed, Number.POSITIVE_INFINITY);
  }

  private fireNext(endMs: number, limitMs: number): void {
    for (let timer = this.heap[0]; timer; timer = this.heap[0]) {
      const action = timer.action;
      if (action && timer.dueMs > endMs) throw new Error(`not finished after ${limitMs} ms of virtual time`);
      this.pop();
      if (!action) continue;
      this.timeMs = timer.dueMs;
      action();
      return;
    }
    throw new Error(`deadlock at ${this.timeMs} ms of virtual time: the work is unfinished and no timer is set`);
  }

  private push(timer: VirtualTimer): VirtualTimer {
    const heap = this.heap;
    let index = heap.length;
    while (index > 0) {
      const above = (index - 1) >> 1;
      const parent = heap[above];
      if (!parent || !timer.precedes(parent)) break;
      heap[index] = parent;
      index = above;
    }
    heap[index] = timer;
    return timer;
  }

  private pop(): void {
    const heap = this.heap;
    const last = heap.pop();
    if (!last || heap.length === 0) return;
    let index = 0;
    for (let below = 1; below < heap.length; below = 2 * index + 1) {
      let child = heap[below];
      const right = below + 1 < heap.length ? heap[below + 1] : undefined;
      if (child && right?.precedes(child)) {
        child = right;
        below++;
      }
      if (!child?.precedes(last)) break;
      heap[index] = child;
      index = below;
    }
    heap[index] = last;
  }
}
