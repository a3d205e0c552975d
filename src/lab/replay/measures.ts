import { createHistogram, type RecordableHistogram } from "node:perf_hooks";
import type { Level } from "../../protocol/priorities.js";
import type { Operation, TraceEvent } from "../traces/event.js";
import type { Difference, Outcome } from "./performer.js";

const MAX_LISTED_MISMATCHES = 20;

interface Latency {
  readonly count: number;
  readonly meanMs: number;
  readonly p50Ms: number;
  readonly p90Ms: number;
  readonly p99Ms: number;
  readonly maxMs: number;
}

export interface Mismatch extends Difference {
  readonly line: number;
  readonly op: Operation;
  readonly path: string;
}

/** How far a replay had come. */
export interface Sample {
  readonly seconds: number;
  readonly operations: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  /** Null on a folder that is not MFS's. */
  readonly unsentBytes: number | null;
}

/** Plain data. Times count from the start of the replay, after its files have been prepared. */
export interface Measures {
  readonly operations: number;
  readonly mismatches: number;
  readonly bytesRead: number;
  readonly bytesWritten: number;
  /** Until the last call returned. */
  readonly seconds: number;
  readonly lastReadSeconds: number;
  /** The time inside calls, added over all processes. Opens, stats and listings count as reading. */
  readonly readingSeconds: number;
  readonly writingSeconds: number;
  /** Until the server had everything. This and the next two are null on a folder that is not MFS's. */
  readonly lastCommitSeconds: number | null;
  /** Of the opens that needed contents, the part that found the whole file in the cache. */
  readonly hitRate: number | null;
  readonly bytesByPriority:
    | readonly { readonly level: Level; readonly sent: number; readonly received: number }[]
    | null;
  readonly latency: Readonly<Partial<Record<Operation, Latency>>>;
  readonly firstMismatches: readonly Mismatch[];
  /** Evenly spaced, but for the last. */
  readonly timeline: readonly Sample[];
}

/** A histogram takes whole numbers from 1, so it holds nanoseconds plus one. */
function latencyOf(histogram: RecordableHistogram): Latency {
  const toMs = (value: number): number => Math.round((value - 1) / 1e3) / 1e3;
  return {
    count: histogram.count,
    meanMs: toMs(histogram.mean),
    p50Ms: toMs(histogram.percentile(50)),
    p90Ms: toMs(histogram.percentile(90)),
    p99Ms: toMs(histogram.percentile(99)),
    maxMs: toMs(histogram.max),
  };
}

/** Adds up outcomes, in memory that does not grow with their number. */
export class Tally {
  readonly totals = {
    operations: 0,
    mismatches: 0,
    bytesRead: 0,
    bytesWritten: 0,
    seconds: 0,
    lastReadSeconds: 0,
    readingSeconds: 0,
    writingSeconds: 0,
  };
  readonly firstMismatches: Mismatch[] = [];
  readonly #histograms = new Map<Operation, RecordableHistogram>();

  add({ op, line }: TraceEvent, { path, changes, bytes, difference }: Outcome, tookMs: number, endMs: number): void {
    const { totals } = this;
    if (difference && ++totals.mismatches <= MAX_LISTED_MISMATCHES)
      this.firstMismatches.push({ line, op, path, ...difference });
    if (op === "outside") return;
    totals.operations++;
    totals.seconds = endMs / 1000;
    totals[changes ? "writingSeconds" : "readingSeconds"] += tookMs / 1000;
    totals[changes ? "bytesWritten" : "bytesRead"] += bytes;
    if (op === "read") totals.lastReadSeconds = totals.seconds;
    const histogram = this.#histograms.get(op) ?? createHistogram();
    this.#histograms.set(op, histogram);
    histogram.record(Math.min(Math.round(tookMs * 1e6) + 1, Number.MAX_SAFE_INTEGER));
  }

  latency(): Measures["latency"] {
    const sorted = [...this.#histograms].sort(([a], [b]) => (a < b ? -1 : 1));
    return Object.fromEntries(sorted.map(([op, histogram]) => [op, latencyOf(histogram)]));
  }
}
