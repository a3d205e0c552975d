/** The paper's Figure 8, and the stale reads that it did not count. */
import { DEFAULT_SETTINGS, PAPER_SETTINGS, type Settings } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { type Collaboration, collaborate } from "../workloads/collaboration.js";
import { MB } from "../workloads/contents.js";
import { makeModules, WRITER_MS } from "../workloads/design.js";
import { paperWith } from "./configurations.js";
import { type Experiment, named, onSite } from "./experiment.js";
import { bytesPerSecondOf, type Cell, linkOf, type Plan } from "./plan.js";
import { compare, grid, groupBy, percentMore, plot, type Value, withDuplex } from "./presentation.js";

const READER_KBPS = 1024;
/** Roughly what a writer sends and fetches, at full scale. */
const WRITER_BYTES = 24 * MB;

function asynchronous(invalidation: Settings["invalidation"], sharedFirst: boolean): Settings {
  return { ...PAPER_SETTINGS, invalidation, sharedFirst };
}

const CONFIGURATIONS = {
  synchronous: { ...paperWith("synchronous", "priorities"), invalidation: "none", sharedFirst: false },
  "none-unif": asynchronous("none", false),
  "none-diff": asynchronous("none", true),
  "sync-unif": asynchronous("strict", false),
  "sync-diff": asynchronous("strict", true),
  "async-unif": asynchronous("asynchronous", false),
  "mfs-cc": asynchronous("asynchronous", true),
  default: DEFAULT_SETTINGS,
} satisfies Record<string, Settings>;

const writeRate: Value<Collaboration> = ({ writes, committedSeconds }) => writes / committedSeconds;

/** Each is a chart's title, its unit, and its value. */
const TIMES: [string, string, Value<Collaboration>][] = [
  ["Completed writes", "per second", writeRate],
  ["Average store", "s", (result) => result.meanStoreSeconds],
  ["Average reader fetch", "s", (result) => result.meanFetchSeconds],
  ["Time on invalidations", "s", (result) => result.invalidationSeconds],
];
const COUNTS: [string, string, Value<Collaboration>][] = [
  ["Invalidations", "calls", (result) => result.invalidations],
  ["Server pulls", "calls", (result) => result.pulls],
  ["Stale beyond one trip", "reads", (result) => result.staleReads - result.staleWithinTrip],
  ["Stale within one trip", "reads", (result) => result.staleWithinTrip],
];

function rowsOf(quantities: typeof TIMES): Record<string, Value<Collaboration>> {
  return Object.fromEntries(quantities.map(([title, unit, value]) => [`${title} (${unit})`, value]));
}

function readerLinkOf(plan: Plan, duplex: Cell["duplex"]): string {
  return plan.readerLink ?? linkOf({ rateKBps: READER_KBPS, duplex }, { ...plan, link: undefined });
}

export const collab: Experiment<Collaboration> = {
  title: "Cache consistency in collaborative design",
  cases: ["design"],
  configurations: CONFIGURATIONS,
  takes: ["rates", "link", "readers", "writers", "readerLink"],
  part: { rates: [64], duplex: "half" },
  batchSize: 4,

  setUp: onSite(async (site, { plan }) => {
    const modules = makeModules(new SeededRandom(plan.seed), plan.scale, plan.writers);
    await site.install([{ files: modules.flat() }], "shared");
    return (cell) => {
      const settings = named<Settings>(CONFIGURATIONS, cell.configuration);
      return collaborate(site, modules, {
        seed: plan.seed,
        nominalMs: WRITER_MS * plan.scale,
        writers: { count: plan.writers, link: linkOf(cell, plan), settings },
        readers: {
          count: plan.readers,
          link: readerLinkOf(plan, cell.duplex),
          settings: cell.configuration === "default" ? DEFAULT_SETTINGS : PAPER_SETTINGS,
        },
      });
    };
  }),

  expectedSeconds: (cell, { scale }) => scale * (WRITER_MS / 1000 + (0.7 * WRITER_BYTES) / bytesPerSecondOf(cell)),

  method: (plan) => [
    ["Writers", `${plan.writers}, on the links above`],
    ["Readers", `${plan.readers}, on ${plan.readerLink ?? `${READER_KBPS} KB/s`}`],
    ["Columns", "Invalidations (none, sync, async), then writeback (uniform, differentiated). mfs-cc is async-diff"],
    ["Contents", "They do not compress, and each version of a file is wholly new"],
  ],

  sections: (results) => [
    ...compare(results, {
      title: "More completed writes a second (%)",
      text: "The paper has at least 20% for MFS/CC over synchronous writes, at every rate.",
      pairs: [
        ["synchronous", "mfs-cc"],
        ["synchronous", "default"],
      ],
      value: writeRate,
      percent: percentMore,
    }),
    ...[TIMES, COUNTS].flatMap((quantities) =>
      groupBy(results, (result) => withDuplex(quantities === TIMES ? "Times" : "Counts", result)).map(
        ([title, group]) => ({
          title,
          table:
            quantities === TIMES
              ? grid(group, { ...rowsOf(TIMES), "Stalest read (s)": (result) => result.stalestSeconds }, 2)
              : grid(group, { ...rowsOf(COUNTS), "All reads": (result) => result.reads }, 0),
          charts: quantities.map(([title, unit, value]) => plot(group, { title, yLabel: `${title} (${unit})`, value })),
        }),
      ),
    ),
  ],
};
