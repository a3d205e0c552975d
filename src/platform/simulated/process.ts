import type { Clock, Timer } from "../clock.js";
import { systemError } from "../system-error.js";

/** Waits while its process sleeps, and never fires once that is dead. */
class ProcessTimer implements Timer {
  private timer: Timer;

  constructor(
    private readonly process: SimulatedProcess,
    private readonly clock: Clock,
    delayMs: number,
    private readonly action: () => void,
  ) {
    this.timer = clock.after(delayMs, () => this.fire());
  }

  cancel(): void {
    this.timer.cancel();
  }

  private fire(): void {
    const { process, clock } = this;
    if (process.isRunning) this.action();
    else if (process.isAlive) this.timer = clock.after(process.wakeAtMs - clock.nowMs(), () => this.fire());
  }
}

/** One life of a program on a simulated host. It is also that program's clock, whose timers end with it. */
export class SimulatedProcess implements Clock {
  isAlive = true;
  wakeAtMs = Number.NEGATIVE_INFINITY;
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
    return new ProcessTimer(this, this.clock, delayMs, action);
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
