/** Searches for a priority table on one part of a trace, and judges it on another. */
import { isDeepStrictEqual } from "node:util";
import type { Settings } from "../../cachemgr/index.js";
import { DEFAULT_PRIORITIES, LEVELS, type Level, type PriorityTable } from "../../protocol/priorities.js";
import { unlessAborted } from "../abort.js";
import type { Measures } from "../replay/index.js";
import type { Trace } from "../traces/index.js";
import { OBJECTIVES, type ObjectiveName, type Timing } from "./objectives.js";
import { type Part, withParts } from "./parts.js";
import { SimulationPool } from "./pool.js";
import { search } from "./search.js";
import type { Job } from "./worker.js";

/** The size of the part that is searched, for each second of budget. It leaves time for some dozens of simulations. */
const WORK_PER_SECOND = 96 * 1024;
const MIN_WORK = 1024 * 1024;
const MAX_WORK = 64 * 1024 * 1024;
/** A table must beat another by this much on the scoring part to be preferred to it. */
export const MARGIN = 0.02;

export interface TuneOptions {
  readonly link: string;
  /** The search starts from its table. Everything else in it stays as it is. */
  readonly settings: Settings;
  readonly objective: ObjectiveName;
  readonly budgetMs: number;
  readonly timeScale: number;
  readonly seed: number;
  readonly signal?: AbortSignal;
  readonly progress?: (text: string, done?: number, total?: number) => void;
}

/** A table, with its times on the scoring part. */
export interface Contender extends Timing {
  readonly table: PriorityTable;
  readonly score: number;
  readonly mismatches: number;
}

export type ContenderName = "default" | "start" | "found";

export interface PartSummary {
  readonly lines: Part["lines"];
  readonly operations: number;
  /** Files that are too large to simulate within the budget. */
  readonly droppedFiles: number;
}

export interface Tuning extends Readonly<Record<ContenderName, Contender>> {
  readonly objective: ObjectiveName;
  readonly chosen: ContenderName;
  readonly defaultIsAsGood: boolean;
  /** Levels that carried nothing in the search, which therefore says nothing of them. */
  readonly idleLevels: readonly Level[];
  /** The score of each table on the searched part, in the order of finishing. The first is the start's. */
  readonly history: readonly number[];
  /** Whether the budget ended the search before it had run out of things to try. */
  readonly ranOutOfTime: boolean;
  readonly searchedPart: PartSummary;
  readonly scoredPart: PartSummary;
  readonly threads: number;
  readonly seconds: number;
}

function summaryOf({ lines, trace }: Part): PartSummary {
  return { lines, operations: trace.events, droppedFiles: trace.dropped.size };
}

/** The default, unless the start or what was found is clearly better. A table under which more calls fail never is. */
export function choose(
  contenders: Readonly<Record<ContenderName, Pick<Contender, "score" | "mismatches">>>,
): ContenderName {
  const beats = (a: ContenderName, b: ContenderName): boolean =>
    contenders[a].mismatches <= contenders[b].mismatches && contenders[a].score < contenders[b].score * (1 - MARGIN);
  const earlier = beats("start", "default") ? "start" : "default";
  return beats("found", earlier) ? "found" : earlier;
}

/** By what the client sends, since it is on the way up that levels of all kinds compete. */
function busyLevels({ bytesByPriority }: Measures): Level[] {
  return (bytesByPriority ?? [])
    .filter(({ sent, received }) => sent + received > 0)
    .sort((a, b) => b.sent - a.sent)
    .map(({ level }) => level);
}

async function tuneOn(pool: SimulationPool, searched: Part, scored: Part, options: TuneOptions): Promise<Tuning> {
  const { link, settings, objective, budgetMs, timeScale, seed, progress } = options;
  const beganMs = performance.now();
  const scoreOf = OBJECTIVES[objective].score;
  const jobOf = ({ trace }: Part, priorities: PriorityTable): Job => ({
    trace,
    link,
    timeScale,
    seed,
    settings: { ...settings, priorities },
  });

  async function judge(table: PriorityTable): Promise<Contender> {
    const { measures } = await pool.run(jobOf(scored, table));
    const { seconds, readingSeconds, writingSeconds, lastCommitSeconds, mismatches } = measures;

    return { table, score: scoreOf(measures), seconds, readingSeconds, writingSeconds, lastCommitSeconds, mismatches };
  }

  progress?.("scoring the default table and the starting one");
  // With everything at one level there would be nothing to search.
  const origin = { ...settings.priorities, uniform: false };
  const standard = judge(DEFAULT_PRIORITIES);
  const [byDefault, start, first] = await Promise.all([
    standard,
    isDeepStrictEqual(settings.priorities, DEFAULT_PRIORITIES) ? standard : judge(settings.priorities),
    pool.run(jobOf(searched, origin)),
  ]);

  const history = [scoreOf(first.measures)];
  const busy = busyLevels(first.measures);
  let lastMs = first.tookMs;
  let ranOutOfTime = false;
  const leftMs = (): number => beganMs + budgetMs - performance.now();
  const best = await search({ table: origin, score: scoreOf(first.measures) }, busy, async (table) => {
    // There must be time for this one, and then for judging the best.
    const result = await pool.runIf(
      () => leftMs() > lastMs * (1 + scored.work / searched.work),
      jobOf(searched, table),
    );
    ranOutOfTime ||= !result;
    if (!result) return undefined;
    lastMs = result.tookMs;
    history.push(scoreOf(result.measures));
    progress?.(
      `tried ${history.length} tables, the best ${Math.min(...history).toFixed(2)} s`,
      budgetMs - leftMs(),
      budgetMs,
    );
    return result.measures.mismatches > first.measures.mismatches ? Number.POSITIVE_INFINITY : scoreOf(result.measures);
  });

  progress?.("scoring what was found");
  const found = isDeepStrictEqual(best.table, start.table) ? start : await judge(best.table);
  const contenders = { default: byDefault, start, found };
  const chosen = choose(contenders);
  return {
    objective,
    chosen,
    defaultIsAsGood: chosen === "default",
    ...contenders,
    idleLevels: LEVELS.filter((level) => !busy.includes(level)),
    history,
    ranOutOfTime,
    searchedPart: summaryOf(searched),
    scoredPart: summaryOf(scored),
    threads: pool.threads,
    seconds: (performance.now() - beganMs) / 1000,
  };
}

export function tune(trace: Trace, options: TuneOptions): Promise<Tuning> {
  const work = Math.min(MAX_WORK, Math.max(MIN_WORK, (options.budgetMs / 1000) * WORK_PER_SECOND));
  options.progress?.("choosing the parts to search and to score");
  return withParts(trace, work, options.signal, async (searched, scored) => {
    const pool = new SimulationPool();
    try {
      return await unlessAborted(tuneOn(pool, searched, scored, options), options.signal);
    } finally {
      await pool.close();
    }
  });
}
