import { node as native } from "koffi";
import type { Timer } from "../../platform/clock.js";
import { RealClock } from "../../platform/real/clock.js";
import { openTimer, setTimer } from "./system.js";

const MAX_WAIT_MS = 3_600_000;

interface Alarm {
  readonly dueMs: number;
  readonly action: () => void;
}

/** Node's timers count whole milliseconds, which would add up to two to every round trip. For a few timers at a time. */
export class FineClock extends RealClock {
  private readonly fd = openTimer();
  private readonly alarms = new Set<Alarm>();
  private armedForMs = Number.POSITIVE_INFINITY;
  /** Polling stops if this is collected. */
  readonly poll = native.poll(this.fd, { readable: true }, () => this.ring());

  override after(delayMs: number, action: () => void): Timer {
    const alarm = { dueMs: this.nowMs() + delayMs, action };
    this.alarms.add(alarm);
    if (alarm.dueMs < this.armedForMs) this.arm(alarm.dueMs);
    return { cancel: () => void this.alarms.delete(alarm) };
  }

  private ring(): void {
    const nowMs = this.nowMs();
    for (const alarm of [...this.alarms]) if (alarm.dueMs <= nowMs && this.alarms.delete(alarm)) alarm.action();
    this.arm(Math.min(...[...this.alarms].map(({ dueMs }) => dueMs)));
  }

  private arm(dueMs: number): void {
    this.armedForMs = dueMs;
    setTimer(this.fd, Number.isFinite(dueMs) ? Math.min(dueMs - this.nowMs(), MAX_WAIT_MS) : undefined);
  }
}
