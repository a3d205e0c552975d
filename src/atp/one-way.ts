import { RecentLow } from "./recent.js";

/** It holds a few beats, on which queues drain. A path that grows longer passes for a queue this long. */
const HORIZON_MS = 5000;

/** How long packets wait in a queue on one way of the path, whoever fills it. Only changes of their delay mean anything. */
export class OneWay {
  /** That of the latest. */
  waitMs = 0;
  private readonly lowest = new RecentLow();

  /** `isIdle`: it met no queue, so what is more than before is a longer path. */
  add(delayMs: number, isIdle: boolean, nowMs: number): void {
    if (isIdle) this.lowest.clear();
    this.lowest.add(delayMs, HORIZON_MS, nowMs);
    this.waitMs = delayMs - this.lowest.value;
  }
}
