/** The paper's Figure 7 and Table 4. */
import { type Activity, type CallTotals, NO_CALLS } from "../../cachemgr/index.js";
import { type Clock, sleep } from "../../platform/clock.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Chart, Section, Table } from "../report/report.js";
import type { Station } from "../testbed/testbed.js";
import { KB, sum } from "../workloads/contents.js";
import { simultaneousWriteback } from "../workloads/prefetching.js";
import { expectedSeconds, type Pair, type PairTimes, programsOf, runTogether } from "../workloads/together.js";
import { PREFETCH_CONFIGURATIONS } from "./configurations.js";
import { type Experiment, named, onSite, type Result } from "./experiment.js";
import { linkOf, type Plan } from "./plan.js";
import { grid, groupBy, withDuplex } from "./presentation.js";

const THINK_MS = 250;
const [HIGH_KBPS, LOW_KBPS] = [512, 128];
const [HIGH_STEPS, FALLING_STEPS] = [3, 10];
const PERIODS = ["high", "falling", "low"] as const;

const KINDS: Record<string, readonly Traffic[]> = {
  attributes: ["attributes", "fetch-directory", "revalidate"],
  fetch: ["fetch-data"],
  prefetch: ["scan", "prefetch"],
  names: ["store-names"],
  store: ["store-shared", "store-unshared"],
};

const PARTS = {
  "request queued": "requestQueuedMs",
  "request send": "requestSendMs",
  "reply queued": "replyWaitMs",
  "reply send": "replySendMs",
} as const;

interface Calls extends CallTotals {
  readonly period: (typeof PERIODS)[number];
  readonly kind: string;
}

export interface VariableMeasures extends PairTimes {
  /** By the period in which they were answered. */
  readonly calls: readonly Calls[];
}

/** At full scale a step is a second. */
function rateAt(step: number): number {
  const fallen = Math.min(1, Math.max(0, (step + 1 - HIGH_STEPS) / FALLING_STEPS));
  return Math.round(HIGH_KBPS - fallen * (HIGH_KBPS - LOW_KBPS));
}

function pairOf({ seed, scale }: Plan): Pair {
  return simultaneousWriteback(new SeededRandom(seed), scale, THINK_MS);
}

/** Lowers the link step by step. Returns the activity at the start, and at the end of each period. */
async function followTrace(
  clock: Clock,
  station: Station,
  stepMs: number,
  linkAt: (step: number) => string,
  end: Promise<unknown>,
): Promise<Activity[]> {
  const startMs = clock.nowMs();
  const until = (step: number): Promise<void> => sleep(clock, Math.max(0, startMs + step * stepMs - clock.nowMs()));
  const now = async (): Promise<Activity> => (await station.status()).activity;
  const marks = [await now()];
  await until(HIGH_STEPS);
  marks.push(await now());
  for (let step = HIGH_STEPS; step < HIGH_STEPS + FALLING_STEPS; step++) {
    await station.reshape(linkAt(step));
    await until(step + 1);
  }
  marks.push(await now());
  await end;
  return [...marks, await now()];
}

function callsBetween(marks: readonly Activity[]): Calls[] {
  return PERIODS.flatMap((period, index) =>
    Object.entries(KINDS).map(([kind, traffics]) => {
      const totals = { ...NO_CALLS };
      for (const key of Object.keys(totals) as (keyof CallTotals)[]) {
        const at = (mark: number): number => sum(traffics, (traffic) => marks[mark]?.calls[traffic]?.[key] ?? 0);
        totals[key] = at(index + 1) - at(index);
      }
      return { period, kind, ...totals };
    }),
  );
}

function countTable(results: readonly Result<VariableMeasures>[]): Table {
  const counts = [...Object.keys(KINDS), "raised prefetches"].map((title) => ({ title, digits: 0 }));
  return {
    columns: [{ title: "Configuration" }, { title: "Period" }, ...counts],
    rows: results.flatMap(({ configuration, calls }) =>
      groupBy(calls, ({ period }) => period).map(([period, kinds], index) => [
        index === 0 ? configuration : "",
        period,
        ...kinds.map(({ count }) => count),
        kinds.find(({ kind }) => kind === "prefetch")?.raised ?? 0,
      ]),
    ),
  };
}

function timeChart(results: readonly Result<VariableMeasures>[], period: Calls["period"]): Chart {
  const bars = Object.keys(KINDS).flatMap((kind) =>
    results.flatMap(({ configuration, calls }) =>
      calls
        .filter((totals) => totals.period === period && totals.kind === kind && totals.count > 0)
        .map((totals) => ({ name: `${kind} (${configuration})`, totals })),
    ),
  );
  return {
    kind: "bars",
    stacked: true,
    title: `Time in calls at ${period} bandwidth`,
    xLabel: "Kind of call",
    yLabel: "Total time (s)",
    x: bars.map(({ name }) => name),
    series: Object.entries(PARTS).map(([name, key]) => ({
      name,
      values: bars.map(({ totals }) => totals[key] / 1000),
    })),
  };
}

function traceSection({ scale }: Plan): Section {
  const steps = Array.from({ length: HIGH_STEPS + FALLING_STEPS + 4 }, (_, step) => step);
  const [x, series] = [steps.map((step) => step * scale), [{ name: "link", values: steps.map(rateAt) }]];
  return {
    title: "The link",
    text: [`It is high at ${HIGH_KBPS} KB/s, falling in ${FALLING_STEPS} steps, and then low at ${LOW_KBPS} KB/s.`],
    charts: [{ kind: "steps", title: "Bandwidth trace", xLabel: "Time (s)", yLabel: "Link (KB/s)", x, series }],
  };
}

export const variable: Experiment<VariableMeasures> = {
  title: "Prefetching while the bandwidth falls",
  cases: ["simultaneous-writeback"],
  configurations: PREFETCH_CONFIGURATIONS,
  takes: [],
  batchSize: 1,

  setUp: onSite(async (site, { plan }) => {
    const pair = pairOf(plan);
    await site.install(programsOf(pair));
    return async ({ configuration, duplex }) => {
      const linkAt = (step: number): string => linkOf({ rateKBps: rateAt(step), duplex }, plan);
      let marks: Activity[] = [];
      const watch = async (station: Station, end: Promise<unknown>): Promise<void> => {
        marks = await followTrace(site.clock, station, 1000 * plan.scale, linkAt, end);
      };
      const times = await runTogether(site, pair, linkAt(0), named(PREFETCH_CONFIGURATIONS, configuration), watch);
      return { ...times, calls: callsBetween(marks) };
    };
  }),

  expectedSeconds: ({ duplex }, plan) => expectedSeconds(pairOf(plan), 1.5 * LOW_KBPS * KB, duplex === "half"),

  method: () => [
    ["Think time", `${THINK_MS} ms after each file`],
    ["Contents", "They do not compress"],
    ["Reply queued", "As the client sees it, so it includes the round trip and the server's work"],
  ],

  sections: (results, plan) => [
    traceSection(plan),
    ...groupBy(results, (result) => withDuplex("Seconds", result)).map(([title, group]) => ({
      title,
      table: grid(
        group,
        {
          "reader ends": (result) => result.foregroundSeconds,
          "writer ends": (result) => result.backgroundSeconds,
          "last commit": (result) => result.committedSeconds,
        },
        1,
      ),
    })),
    ...groupBy(results, (result) => withDuplex("Calls", result)).map(([title, group]) => ({
      title,
      text: ["A call counts in the period in which it was answered. Calls overlap, so their times do not add up."],
      table: countTable(group),
      charts: PERIODS.map((period) => timeChart(group, period)),
    })),
  ],
};
