import { parseDurationMs, parseRate } from "../units.js";
import type { Capacity, RateStep } from "./capacity.js";

export const MAX_TRACE_BYTES = 64 * 1024 * 1024;

/** Reads a Mahimahi trace (a millisecond on each line) or a table (a time and a rate on each line). */
export function parseTrace(name: string, text: string): Capacity {
  if (text.length > MAX_TRACE_BYTES) throw new Error(`${name} is larger than the 64 MB that a link trace may have`);
  const timesMs: number[] = [];
  const steps: RateStep[] = [];
  let isTable: boolean | undefined;
  for (const [index, raw] of text.split("\n").entries()) {
    const line = raw.replace(/#.*/, "").trim();
    if (line === "") continue;
    const [time = "", rate, ...extra] = line.slice(0, 100).split(/[\s,]+/);
    isTable ??= rate !== undefined;
    try {
      if (isTable ? rate === undefined || extra.length > 0 : !/^\d{1,12}$/.test(line)) {
        throw new Error(isTable ? "expected a time and a rate, such as 10s 256KB/s" : "expected a whole millisecond");
      }
      const atMs = isTable ? parseDurationMs(time) : Number(time);
      const lastMs = timesMs.at(-1) ?? -1;
      if (atMs < lastMs || (isTable && atMs === lastMs)) throw new Error("times must rise");
      if (isTable && steps.length === 0 && atMs !== 0) throw new Error("a table starts at 0s");
      timesMs.push(atMs);
      if (rate !== undefined) steps.push({ atMs, bytesPerSecond: parseRate(rate) });
    } catch (error) {
      throw new Error(`${name}, line ${index + 1}: ${error instanceof Error ? error.message : error}`);
    }
  }
  const lastMs = timesMs.at(-1) ?? 0;
  if (isTable ? steps.every((step) => step.bytesPerSecond === 0) : lastMs === 0) {
    throw new Error(`${name} describes a link that carries nothing`);
  }
  if (!isTable) return { kind: "slots", timesMs };
  return { kind: "table", steps, periodMs: 2 * lastMs - (timesMs.at(-2) ?? -1000) };
}
