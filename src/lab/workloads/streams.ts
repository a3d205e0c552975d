/** The transport alone, as in the paper's Figure 2: four classes of messages over a link whose rate wanders. */
import type { Connection } from "../../atp/index.js";
import { type Clock, sleep } from "../../platform/clock.js";
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { KB, noise } from "./contents.js";

export const CLASSES = 4;
export const CLASS_BYTES_PER_SECOND = 160 * KB;
export const RATE_RANGE = { low: 100 * KB, high: 750 * KB, step: 60 * KB } as const;
const MESSAGE_BYTES = 4 * KB;

/** A rate for each second: a random walk that turns back at the ends of its range. */
export function wanderingRates(random: SeededRandom, seconds: number): number[] {
  const { low, high, step } = RATE_RANGE;
  let rate = (low + high) / 2;
  return Array.from({ length: seconds }, () => {
    const change = Math.round((2 * random.fraction() - 1) * step);
    rate += rate + change < low || rate + change > high ? -change : change;
    return rate;
  });
}

/** The most classes that a rate has room for, and at least one. */
export function modeFor(bytesPerSecond: number): number {
  return Math.max(1, Math.min(CLASSES, Math.floor(bytesPerSecond / CLASS_BYTES_PER_SECOND)));
}

export interface Second {
  readonly classesSent: number;
  /** Whole messages that arrived, for each class, the most urgent first. */
  readonly receivedBytes: readonly number[];
}

/** Each second, queues that second's messages of the `classesFor` most urgent classes. They expire when it ends. */
export async function sendClasses(
  clock: Clock,
  [sender, receiver]: readonly [Connection, Connection],
  seconds: number,
  classesFor: (second: number) => number,
): Promise<Second[]> {
  const message = noise(MESSAGE_BYTES);
  const log: Second[] = [];
  let receivedBytes: number[] = [];
  let isIntact = true;
  receiver.onMessage(({ data, priority }) => {
    isIntact &&= data.equals(message);
    receivedBytes[priority] = (receivedBytes[priority] ?? 0) + data.length;
  });
  for (const startMs = clock.nowMs(); log.length < seconds; ) {
    const classesSent = classesFor(log.length);
    const timeoutMs = Math.max(0, startMs + 1000 * (log.length + 1) - clock.nowMs());
    receivedBytes = new Array<number>(CLASSES).fill(0);
    log.push({ classesSent, receivedBytes });
    for (let priority = 0; priority < classesSent; priority++)
      for (let bytes = 0; bytes < CLASS_BYTES_PER_SECOND; bytes += MESSAGE_BYTES)
        sender.send(message, { priority, timeoutMs });
    await sleep(clock, timeoutMs);
    if (!isIntact) throw new Error("a message arrived with other contents than were sent");
  }
  return log;
}
