import { firstIndex } from "../search.js";

/** How much one direction of a link can carry, over time. */
export type Capacity =
  | { readonly kind: "constant"; readonly bytesPerSecond: number }
  /** Each rate holds from its time until the next one's. The table starts again after `periodMs`. */
  | { readonly kind: "table"; readonly steps: readonly RateStep[]; readonly periodMs: number }
  /** A Mahimahi trace: at each of these times 1,500 bytes may leave. It starts again after the last. */
  | { readonly kind: "slots"; readonly timesMs: readonly number[] };

export interface RateStep {
  readonly atMs: number;
  readonly bytesPerSecond: number;
}

/** A capacity as a running total, and its inverse. */
export interface CapacityCurve {
  readonly meanBytesPerSecond: number;
  bytesBefore(timeMs: number): number;
  timeOfByte(bytes: number): number;
}

const SLOT_BYTES = 1500;

export function curveOf(capacity: Capacity): CapacityCurve {
  if (capacity.kind === "table") return tableCurve(capacity.steps, capacity.periodMs);
  if (capacity.kind === "slots") return slotCurve(capacity.timesMs);
  const perMs = capacity.bytesPerSecond / 1000;
  return {
    meanBytesPerSecond: capacity.bytesPerSecond,
    bytesBefore: (timeMs) => timeMs * perMs,
    timeOfByte: (bytes) => bytes / perMs,
  };
}

function slotCurve(timesMs: readonly number[]): CapacityCurve {
  const periodMs = timesMs.at(-1) ?? 1;
  return {
    meanBytesPerSecond: (timesMs.length * SLOT_BYTES * 1000) / periodMs,
    bytesBefore(timeMs: number): number {
      const laps = Math.max(0, Math.ceil(timeMs / periodMs) - 1);
      return (laps * timesMs.length + firstIndex(timesMs, (other) => other >= timeMs - laps * periodMs)) * SLOT_BYTES;
    },
    timeOfByte(bytes: number): number {
      const slot = Math.ceil(bytes / SLOT_BYTES) - 1;
      return Math.floor(slot / timesMs.length) * periodMs + (timesMs[slot % timesMs.length] ?? 0);
    },
  };
}

function tableCurve(steps: readonly RateStep[], periodMs: number): CapacityCurve {
  const times = [...steps.map((step) => step.atMs), periodMs];
  const totals = [0];
  let lapBytes = 0;
  for (const [index, step] of steps.entries()) {
    lapBytes += (((times[index + 1] ?? periodMs) - step.atMs) * step.bytesPerSecond) / 1000;
    totals.push(lapBytes);
  }
  return {
    meanBytesPerSecond: (lapBytes * 1000) / periodMs,
    bytesBefore: (timeMs) => interpolate(times, totals, timeMs),
    timeOfByte: (bytes) => interpolate(totals, times, bytes),
  };
}

/** Follows the line through the points (xs, ys), which starts at the origin and repeats. */
function interpolate(xs: readonly number[], ys: readonly number[], x: number): number {
  if (x <= 0) return 0;
  const width = xs.at(-1) ?? 1;
  const laps = Math.ceil(x / width) - 1;
  const within = Math.min(width, x - laps * width);
  const index = Math.max(
    1,
    firstIndex(xs, (other) => other >= within),
  );
  const [x0 = 0, x1 = 0, y0 = 0, y1 = 0] = [xs[index - 1], xs[index], ys[index - 1], ys[index]];
  return laps * (ys.at(-1) ?? 0) + y0 + (x1 > x0 ? ((y1 - y0) * (within - x0)) / (x1 - x0) : 0);
}
