import type { Clock, Timer } from "../clock.js";
import { clockGettime } from "./libc.js";

const CLOCK_REALTIME = 0;
const CLOCK_BOOTTIME = 7;
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

// A `struct timespec`, as halves of words where a bigint would cost too much.
const halves = new Uint32Array(new ArrayBuffer(16));
const words = new BigInt64Array(halves.buffer);

export class RealClock implements Clock {
  nowMs(): number {
    clockGettime(CLOCK_BOOTTIME, halves);
    return (halves[0] as number) * 1000 + (halves[2] as number) / 1e6;
  }

  wallNs(): bigint {
    clockGettime(CLOCK_REALTIME, halves);
    return (words[0] as bigint) * 1_000_000_000n + (words[1] as bigint);
  }

  after(delayMs: number, action: () => void): Timer {
    if (!(delayMs > 0)) {
      const immediate = setImmediate(action);
      return { cancel: () => clearImmediate(immediate) };
    }
    // Node's timers count whole milliseconds from a rounded start, so one can fire before its time.
    const dueMs = this.nowMs() + delayMs;
    const arm = (waitMs: number): NodeJS.Timeout => setTimeout(check, Math.min(Math.ceil(waitMs), MAX_TIMEOUT_MS));
    const check = (): void => {
      const leftMs = dueMs - this.nowMs();
      if (leftMs > 0) timeout = arm(leftMs);
      else action();
    };
    let timeout = arm(delayMs);
    return { cancel: () => clearTimeout(timeout) };
  }
}
