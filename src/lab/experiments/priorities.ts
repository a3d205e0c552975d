/** The paper's Table 2 and Figures 3 and 4. */
import { DEFAULT_SETTINGS } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { compile, grep, type MakeProgram, read, write } from "../workloads/contention.js";
import type { Pair, PairTimes } from "../workloads/together.js";
import { AFS_LIKE, paperWith } from "./configurations.js";
import { type Experiment, named } from "./experiment.js";
import { timingPairs } from "./pairs.js";
import type { Plan } from "./plan.js";
import { compare, grid, groupBy, percentOff, speedups, withDuplex } from "./presentation.js";

const PAIRS: Record<string, readonly [MakeProgram, MakeProgram]> = {
  "grep-compile": [grep, compile],
  "grep-write": [grep, write],
  "read-compile": [read, compile],
  "read-write": [read, write],
};

const CONFIGURATIONS = {
  "sync-uniform": AFS_LIKE,
  "sync-priorities": paperWith("synchronous", "priorities"),
  "log-uniform": paperWith("logging", "uniform"),
  "log-priorities": paperWith("logging", "priorities"),
  "async-uniform": paperWith("asynchronous", "uniform"),
  "async-priorities": paperWith("asynchronous", "priorities"),
  default: DEFAULT_SETTINGS,
};

/** Those of Figure 3, and ours. */
const CHARTED = ["sync-uniform", "sync-priorities", "async-priorities", "default"];

function pairOf(name: string, { seed, scale }: Plan): Pair {
  const random = new SeededRandom(seed);
  const [foreground, background] = named(PAIRS, name);
  return [foreground(random, scale), background(random, scale)];
}

export const priorities: Experiment<PairTimes> = {
  title: "Priorities and writeback",
  cases: Object.keys(PAIRS),
  takes: ["rates", "link"],
  // Those of Table 2.
  part: { rates: [1024], duplex: "half" },
  batchSize: 6,

  ...timingPairs(CONFIGURATIONS, pairOf),

  method: () => [
    ["Contents", "Synthetic source text for Grep and for what Compile reads; all else does not compress"],
    ["Baseline", "sync-uniform stands for AFS, as in the paper's Figure 4"],
  ],

  sections: (results) => [
    ...compare(results, {
      title: "Time taken off the foreground program (%)",
      text: "The paper has 38% for read-write with synchronous writes at 1,024 KB/s.",
      pairs: [
        ["sync-uniform", "sync-priorities"],
        ["async-uniform", "async-priorities"],
        ["async-priorities", "default"],
      ],
      value: (result) => result.foregroundSeconds,
      percent: percentOff,
    }),
    ...groupBy(results, (result) => withDuplex(result.case, result)).map(([title, group]) => {
      const [foreground, background] = group[0]?.case.split("-") ?? [];
      const isCrowded = new Set(group.map((result) => result.configuration)).size > CHARTED.length;
      const charted = group.filter((result) => !isCrowded || CHARTED.includes(result.configuration));
      return {
        title,
        table: grid(
          group,
          {
            [`${foreground} ends (s)`]: (result) => result.foregroundSeconds,
            [`${background} ends (s)`]: (result) => result.backgroundSeconds,
            "last commit (s)": (result) => result.committedSeconds,
          },
          1,
        ),
        charts: [
          speedups(charted, `Foreground: ${foreground}`, (result) => result.foregroundSeconds),
          speedups(charted, `Background: ${background}, to its last commit`, (result) => result.committedSeconds),
        ],
      };
    }),
  ],
};
