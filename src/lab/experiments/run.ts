/** Runs the cells of an experiment, several at once, and reports on them. */
import { availableParallelism } from "node:os";
import { Piscina } from "piscina";
import { SetupError } from "../../protocol/errors.js";
import type { Report } from "../report/report.js";
import type { TestbedKind, TestbedOptions } from "../testbed/testbed.js";
import { sum } from "../workloads/contents.js";
import { type Job, runBatch, type Step } from "./batch.js";
import { EXPERIMENTS, type ResultOf } from "./catalogue.js";
import { type Choices, type ExperimentName, LIMITS } from "./choices.js";
import { type Experiment, named, type Result } from "./experiment.js";
import { type Cell, cellsOf, describeCell, leftOut, makePlan, type Plan } from "./plan.js";
import { groupBy } from "./presentation.js";

/** Starting and stopping a real server and its mounts. */
const SET_UP_SECONDS = 4;

const KINDS: Record<TestbedKind, string> = {
  simulated: "Simulated, on a virtual clock: links and think time count, and processors and disks do not",
  mounted: "In real time on real sockets, with each link emulated inside its client",
  tc: "In real time on real sockets, with links shaped by tc",
};

export interface RunOptions {
  readonly testbed: TestbedOptions;
  /** How many cells run at once. */
  readonly jobs?: number;
  progress?(text: string, done?: number, total?: number): void;
  /** Called before a real run starts. The time is missing if it cannot be known. */
  starting?(cells: number, expectedSeconds: number | undefined): void;
}

export interface Outcome<Name extends ExperimentName> {
  readonly plan: Plan;
  /** How many more cells `all` would have run. */
  readonly omittedCells: number;
  readonly results: readonly ResultOf<Name>[];
  readonly report: Report;
}

function batchesOf(
  experiment: Experiment,
  cells: readonly Cell[],
  size: number,
): Pick<Job, "case" | "compression" | "cells">[] {
  const compressionOf = (cell: Cell): boolean => named(experiment.configurations, cell.configuration).compression;
  // A cell's times depend a little on those before it, so adding a kind of link leaves the other's batches as they were.
  return groupBy(cells, (cell) => cell.case).flatMap(([name, ofCase]) =>
    groupBy(ofCase, (cell) => `${cell.duplex} ${compressionOf(cell)}`).flatMap(([, own]) =>
      groupBy(own, (cell) => Math.floor(own.indexOf(cell) / size)).map(([, batch]) => ({
        case: name,
        compression: batch.some(compressionOf),
        cells: batch,
      })),
    ),
  );
}

/** When the last of `lanes` would end, if each takes the next cell as it comes free. */
function expectedSeconds(experiment: Experiment, cells: readonly Cell[], plan: Plan, lanes: number): number {
  const ends = new Array<number>(lanes).fill(0);
  for (const cell of cells) {
    ends.sort((a, b) => a - b);
    ends[0] = (ends[0] ?? 0) + SET_UP_SECONDS + experiment.expectedSeconds(cell, plan);
  }
  return Math.max(...ends);
}

/** The first failure stops the other lanes, and is thrown once they have cleaned up. */
async function inLanes(
  jobs: readonly Job[],
  lanes: number,
  interruption: AbortSignal | undefined,
  run: (job: Job, signal: AbortSignal) => Promise<Result<object>[]>,
): Promise<Result<object>[]> {
  const failure = new AbortController();
  const signal = AbortSignal.any(interruption ? [interruption, failure.signal] : [failure.signal]);
  const results: Result<object>[][] = [];
  const queue = jobs.entries();
  const lane = async (): Promise<void> => {
    for (const [index, job] of queue) {
      signal.throwIfAborted();
      results[index] = await run(job, AbortSignal.any([signal]));
    }
  };
  await Promise.all(Array.from({ length: lanes }, () => lane().catch((error: unknown) => failure.abort(error))));
  signal.throwIfAborted();
  return results.flat();
}

async function runJobs(jobs: readonly Job[], lanes: number, options: RunOptions): Promise<Result<object>[]> {
  const { testbed, progress } = options;
  const total = sum(jobs, ({ cells }) => cells.length);
  let left = total;
  const onStep = ({ began }: Step): void => {
    if (began) progress?.(`${left} of ${total} cells left; ${describeCell(began)}`, total - left, total);
    else left--;
  };
  if (testbed.kind !== "simulated" || lanes === 1)
    return inLanes(jobs, lanes, testbed.signal, (job, signal) =>
      runBatch({ ...job, testbed: { ...testbed, signal } }, onStep),
    );
  const pool = new Piscina({
    filename: new URL("./worker.js", import.meta.url).href,
    resourceLimits: { maxYoungGenerationSizeMb: 192 },
    minThreads: lanes,
    maxThreads: lanes,
  });
  pool.on("message", onStep);
  return inLanes(jobs, lanes, testbed.signal, (job, signal) => pool.run(job, { signal })).finally(() => pool.destroy());
}

function methodOf(experiment: Experiment, plan: Plan, kind: TestbedKind): Report["method"] {
  const rates = plan.rates.length > 0 ? `${plan.rates.join(", ")} KB/s; ` : "";
  return [
    ["Run", KINDS[kind]],
    ["Links", plan.link ?? `${rates}${plan.duplexes.join(" and ")} duplex; a round trip of ${plan.roundTrip} ms`],
    ["Settings", '"default" has the default settings, and the others start from the paper preset'],
    ...experiment.method(plan),
    ["Scale", `${plan.scale}, with seed ${plan.seed}`],
  ];
}

/** Throws a `SetupError` for choices that the experiment does not have. */
export async function runExperiment<Name extends ExperimentName>(
  name: Name,
  choices: Choices,
  options: RunOptions,
): Promise<Outcome<Name>> {
  const { kind, seed } = options.testbed;
  const experiment: Experiment = EXPERIMENTS[name];
  if (kind === "tc" && experiment.isOneProcess)
    throw new SetupError(`${name} has both ends in one process; leave out --tc`);
  const plan = makePlan(name, experiment, choices, seed);
  const cells = cellsOf(experiment, plan);
  const isSimulated = kind === "simulated";
  // Clients of one real server could come to share files with each other, so each real cell has a server of its own.
  const batches = batchesOf(experiment, cells, isSimulated ? experiment.batchSize : 1);
  const jobs = batches.map((batch): Job => ({ ...batch, name, plan, testbed: { kind, seed } }));
  // Real cells mostly wait for their links, but with more of them than cores, their times grow.
  const usual = !isSimulated && experiment.runsAlone ? 1 : availableParallelism();
  const lanes = Math.min(options.jobs ?? usual, LIMITS.jobs[1], jobs.length);
  if (!isSimulated)
    options.starting?.(cells.length, plan.link ? undefined : expectedSeconds(experiment, cells, plan, lanes));
  const measured = new Map((await runJobs(jobs, lanes, options)).map((result) => [describeCell(result), result]));
  const results = cells.flatMap((cell) => measured.get(describeCell(cell)) ?? []);
  const whole = makePlan(name, experiment, { ...choices, all: true }, seed);
  const omittedCells = cellsOf(experiment, whole).length - cells.length;
  const coverage = `${cells.length} of ${cells.length + omittedCells} cells. --all adds ${leftOut(plan, whole).join("; ")}`;
  const report: Report = {
    title: experiment.title,
    method: [...(omittedCells > 0 ? [["Part", coverage] as const] : []), ...methodOf(experiment, plan, kind)],
    sections: experiment.sections(results, plan),
  };
  return { plan, omittedCells, results: results as ResultOf<Name>[], report };
}
