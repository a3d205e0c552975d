import type { Clock, Timer } from "../clock.js";
import { systemError } from "../system-error.js";

/** One life of a program on a simulated host. It is also that program's clock, whose timers end with it. */
export class SimulatedProcess implements Clock {
  isAlive = true;
  private wakeAtMs = Number.NEGATIVE_INFINITY;
  private readonly resources = new Set<() => void>();

  constructor(private readonly clock: Clock) {}

  get isRunning(): boolean {
    return this.isAlive && this.clock.nowMs() >= this.wakeAtMs;
  }

  nowMs(): number {
    return this.clock.nowMs();
  }

  wallNs(): bigint {
    return this.clock.wallNs();
  }

  after(delayMs: number, action: () => void): Timer {
    if (!this.isAlive) return { cancel: () => {} };
    const fire = (): void => {
      if (this.isRunning) {
        cancel();
        action();
      } else {
        timer = this.clock.after(this.wakeAtMs - this.clock.nowMs(), fire);
      }
    };
    let timer = this.clock.after(delayMs, fire);
    const cancel = this.own(() => timer.cancel());
    return { cancel };
  }

  /** Never resolves if the process is killed first. */
  wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Returns a function that runs `release` once. The death of the process calls it too. */
  own(release: () => void): () => void {
    const releaseOnce = (): void => {
      if (this.resources.delete(releaseOnce)) release();
    };
    this.resources.add(releaseOnce);
    return releaseOnce;
  }

  /** JavaScript cannot be stopped from outside, so what a dead process still tries to do fails. */
  checkAlive(): void {
    if (!this.isAlive) throw systemError("EIO", "EIO: the simulated process has been killed");
  }

  sleepUntil(wakeAtMs: number): void {
    this.wakeAtMs = Math.max(this.wakeAtMs, wakeAtMs);
  }

  kill(): void {
    this.isAlive = false;
    for (const release of this.resources) release();
  }
}
