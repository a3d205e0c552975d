/**
 * Cuts two parts from a trace: one to search on, from its first half, and one to score on, from its second. A half that
 * is too much to simulate many times gives the stretch in which reading and writing compete most.
 */
import { setImmediate } from "node:timers/promises";
import { formatBytes } from "../../platform/units.js";
import { SetupError } from "../../protocol/errors.js";
import { UNOPENED_DATA_BYTES } from "../replay/index.js";
import { planOf, type Step } from "../replay/plan.js";
import type { EventOf } from "../traces/event.js";
import type { Entry } from "../traces/model.js";
import { closeTrace, type Trace, TraceBuilder } from "../traces/trace.js";

/** The work of a simulation is counted in bytes. A call costs about as much as moving this many. */
const CALL_WORK = 512;
const ENTRY_WORK = 8 * 1024;
/** The scoring part is simulated only three times, so it can be longer. */
const SCORING_FACTOR = 2;
/** A file this many times the work of a part would take up the whole budget. */
const LARGEST_FILE_FACTOR = 8;
const STEPS_PER_TURN = 20_000;

export interface Part {
  readonly trace: Trace;
  readonly work: number;
  /** The lines of the trace's file that it covers. */
  readonly lines: readonly [first: number, last: number];
}

class Stretch {
  steps = 0;
  work = 0;
  #read = 0;
  #written = 0;
  #firstMs: number | undefined;
  #lastMs = 0;
  readonly #sizes = new Map<Entry, number>();

  constructor(
    readonly from: number,
    readonly limit: number,
  ) {}

  /** Higher for much of both kinds of traffic in a short time, and lower for overshooting the limit. */
  get interest(): number {
    const seconds = 1 + Math.max(0, this.#lastMs - (this.#firstMs ?? 0)) / 1000;
    const competing = Math.min(this.#read, this.#written) + this.work / 100;
    return competing / Math.sqrt(seconds) / Math.max(1, this.work / this.limit) ** 2;
  }

  add({ event, entry }: Step, maxFileBytes: number): void {
    this.steps++;
    this.#firstMs ??= event.timeMs;
    this.#lastMs = event.timeMs ?? this.#lastMs;
    this.work += CALL_WORK;
    if (!entry || entry.size > maxFileBytes) return;
    const counted = this.#sizes.get(entry);
    const size = entry.wasOpened ? entry.size : Math.min(entry.size, UNOPENED_DATA_BYTES);
    const growth = Math.max(0, size - (counted ?? 0));
    this.#sizes.set(entry, (counted ?? 0) + growth);
    this.work += (counted === undefined ? ENTRY_WORK : 0) + Math.max(growth, event.op === "write" ? event.length : 0);
    if (event.op === "read") this.#read += event.count ?? event.length;
    if (event.op === "write") this.#written += event.length;
  }
}

/** Stops when `use` returns false. */
async function eachStep(
  trace: Trace,
  signal: AbortSignal | undefined,
  use: (step: Step, index: number) => boolean,
): Promise<number> {
  let index = 0;
  for (const step of planOf(trace)) {
    if (!use(step, index++)) break;
    if (index % STEPS_PER_TURN === 0) await setImmediate(undefined, { signal });
  }
  return index;
}

async function chooseStretches(trace: Trace, work: number, signal: AbortSignal | undefined): Promise<Stretch[]> {
  const steps = trace.dropped.size === 0 ? trace.events : await eachStep(trace, signal, () => true);
  if (steps < 2) throw new SetupError("the trace has too few operations to tune on; record for longer");
  const middle = Math.floor(steps / 2);
  const best: Stretch[] = [];
  let current = new Stretch(0, work);
  await eachStep(trace, signal, (step, index) => {
    current.add(step, work * LARGEST_FILE_FACTOR);
    if (current.work < current.limit && index + 1 !== middle && index + 1 !== steps) return true;
    const half = index < middle ? 0 : 1;
    if (current.interest > (best[half]?.interest ?? 0)) best[half] = current;
    current = new Stretch(index + 1, index + 1 < middle ? work : work * SCORING_FACTOR);
    return true;
  });
  return best;
}

/** A stretch as a trace of its own. A file that was open when it began is opened where it is first used. */
async function cut(
  trace: Trace,
  { from, steps, work }: Stretch,
  maxFileBytes: number,
  signal: AbortSignal | undefined,
): Promise<Part> {
  const builder = new TraceBuilder(maxFileBytes);
  const earlier = new Map<number, EventOf<"open">>();
  const lines: [number, number] = [0, 0];
  try {
    await eachStep(trace, signal, ({ event, entry, isDirectory }, index) => {
      const type = isDirectory ? "directory" : undefined;
      if (index >= from) {
        const opening = "handle" in event && event.op !== "open" ? earlier.get(event.handle) : undefined;
        const { timeMs, process, line } = event;
        if (opening)
          builder.add({
            op: "open",
            path: opening.path,
            handle: opening.handle,
            write: opening.write,
            type,
            timeMs,
            process,
            line,
          });
        if ("handle" in event && !event.error) earlier.delete(event.handle);
        const isPlainOpen = event.op === "open" && !event.error && !event.truncate && entry?.isSizeExact;
        builder.add(isPlainOpen ? { ...event, type, size: entry.size } : event);
        lines[0] ||= line;
        lines[1] = line;
      } else if (event.op === "open" && !event.error) earlier.set(event.handle, event);
      else if (event.op === "close") earlier.delete(event.handle);
      if ((event.op === "rename" || event.op === "delete") && !event.error) {
        for (const open of earlier.values())
          if (open.path === event.path)
            open.path = event.op === "rename" ? event.to : `deleted-while-open-${open.handle}`;
      }
      return index + 1 < from + steps;
    });
    return { trace: builder.finish(trace.format), work, lines };
  } catch (error) {
    builder.abandon();
    throw error;
  }
}

/** Gives `use` the part to search on, of about `work` bytes, and the part to score on. */
export async function withParts<T>(
  trace: Trace,
  work: number,
  signal: AbortSignal | undefined,
  use: (search: Part, scoring: Part) => Promise<T>,
): Promise<T> {
  const parts: Part[] = [];
  try {
    for (const stretch of await chooseStretches(trace, work, signal))
      parts.push(await cut(trace, stretch, work * LARGEST_FILE_FACTOR, signal));
    if (parts.some((part) => planOf(part.trace).next().done))
      throw new SetupError(
        `half of the trace has only files over ${formatBytes(work * LARGEST_FILE_FACTOR)}, which take too long to simulate; give a longer --budget`,
      );
    return await use(...(parts as [Part, Part]));
  } finally {
    for (const part of parts) closeTrace(part.trace);
  }
}
