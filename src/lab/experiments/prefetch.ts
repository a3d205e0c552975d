/** The paper's Figure 6. */
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { type MakePrograms, PREFETCH_TESTS } from "../workloads/prefetching.js";
import type { Pair, PairTimes } from "../workloads/together.js";
import { PREFETCH_CONFIGURATIONS } from "./configurations.js";
import { type Experiment, named } from "./experiment.js";
import { timingPairs } from "./pairs.js";
import type { Plan } from "./plan.js";
import { compare, grid, groupBy, percentMore, speedups } from "./presentation.js";

function pairOf(name: string, { seed, scale, think }: Plan): Pair {
  return named<MakePrograms>(PREFETCH_TESTS, name)(new SeededRandom(seed), scale, think);
}

function seconds(result: PairTimes): number {
  return result.foregroundSeconds;
}

export const prefetch: Experiment<PairTimes> = {
  title: "Prefetching",
  cases: Object.keys(PREFETCH_TESTS),
  takes: ["rates", "link", "think"],
  part: { rates: [64, 1024], duplex: "half" },
  batchSize: 10,

  ...timingPairs(PREFETCH_CONFIGURATIONS, pairOf),

  method: (plan) => [
    ["Think time", `${plan.think} ms after each file, except in read-write`],
    ["Contents", "Synthetic source text for multigrep; all else does not compress"],
  ],

  sections: (results) => [
    ...compare(results, {
      title: "Speedup of the program that reads a group (%)",
      text: "The paper has up to 70% at high bandwidth, and up to 10% at 64 KB/s.",
      pairs: [
        ["no-prefetch", "prefetch"],
        ["no-prefetch", "default"],
      ],
      value: seconds,
      percent: (from, to) => percentMore(to, from),
    }),
    ...groupBy(results, ({ duplex }) => duplex).map(([duplex, group]) => {
      const cases = groupBy(group, (result) => result.case);
      const tables = cases.map(([name, own]) => grid(own, { [name]: seconds }, 2));
      return {
        title: duplex ? `Seconds, ${duplex} duplex` : "Seconds",
        table: { columns: tables[0]?.columns ?? [], rows: tables.flatMap((table) => table.rows) },
        charts: cases.map(([name, own]) => speedups(own, name, seconds)),
      };
    }),
  ],
};
