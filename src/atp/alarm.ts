import type { Clock, Timer } from "../platform/clock.js";

/** A timer this late was held up by the host, not by the event loop's ordinary work. */
const OVERSLEPT_MS = 1000;

/** A connection's timers. It may ring early, which saves setting a timer for every packet. */
export class Alarm {
  private timer: Timer | undefined;
  private dueMs = Number.POSITIVE_INFINITY;
  private soon: Timer | undefined;
  private isStopped = false;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  /** Rings after the input that is already waiting, so that one packet can answer several. */
  setSoon(): void {
    if (!this.isStopped) this.soon ??= this.clock.after(0, this.ringSoon);
  }

  setBy(dueMs: number, nowMs: number): void {
    if (this.isStopped || dueMs >= this.dueMs) return;
    this.timer?.cancel();
    this.dueMs = dueMs;
    this.timer = this.clock.after(Math.max(dueMs - nowMs, 0.001), this.ringDue);
  }

  /** Whether the host has slept through the alarm. True once for each sleep. */
  takeOverslept(nowMs: number): boolean {
    if (nowMs - this.dueMs < OVERSLEPT_MS) return false;
    this.clear();
    this.setSoon();
    return true;
  }

  stop(): void {
    this.isStopped = true;
    this.soon?.cancel();
    this.clear();
  }

  private clear(): void {
    this.timer?.cancel();
    this.dueMs = Number.POSITIVE_INFINITY;
  }

  private readonly ringSoon = (): void => {
    this.soon = undefined;
    this.ring();
  };

  /** Goes by way of `setSoon`: after a busy spell, acknowledgements may be waiting that make a timeout moot. */
  private readonly ringDue = (): void => {
    if (this.clock.nowMs() - this.dueMs < OVERSLEPT_MS) this.dueMs = Number.POSITIVE_INFINITY;
    this.setSoon();
  };
}
