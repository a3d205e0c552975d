export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Milliseconds, with fractions, since some fixed moment. Never goes back, and counts time spent asleep. */
  nowMs(): number;
  /** Nanoseconds since 1970, for time stamps. May jump. */
  wallNs(): bigint;
  /** Runs `action` once. A delay of 0 means "after the input that is already waiting", with no timer's rounding. */
  after(delayMs: number, action: () => void): Timer;
}

/** Resolves after `delayMs`, or rejects with the signal's reason. */
export function sleep(clock: Clock, delayMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) return reject(signal.reason);
    const abort = (): void => {
      timer.cancel();
      reject(signal?.reason);
    };
    const timer = clock.after(delayMs, () => {
      signal?.removeEventListener("abort", abort);
      resolve();
    });
    signal?.addEventListener("abort", abort, { once: true });
  });
}
