/** The paper's Figure 5, on synthetic traces with the totals of its Table 3. */
import { DEFAULT_SETTINGS } from "../../cachemgr/index.js";
import { prepareFolder, replay } from "../replay/index.js";
import type { Chart } from "../report/report.js";
import {
  closeTrace,
  loadTrace,
  SYNTHETIC_TRACES,
  type SyntheticName,
  syntheticTracePath,
  type Trace,
} from "../traces/index.js";
import { readSpool } from "../traces/spool.js";
import { TraceBuilder } from "../traces/trace.js";
import { WrittenBytes } from "../workloads/checked-folder.js";
import { MB } from "../workloads/contents.js";
import type { Site } from "../workloads/program.js";
import { AFS_LIKE, paperWith } from "./configurations.js";
import { type Experiment, type Measure, named, onSite, type Result } from "./experiment.js";
import { bytesPerSecondOf, linkOf, type Plan } from "./plan.js";
import { compare, grid, groupBy, percentOff, withDuplex } from "./presentation.js";

const CONFIGURATIONS = {
  "sync-uniform": AFS_LIKE,
  "sync-priorities": paperWith("synchronous", "priorities"),
  "async-uniform": paperWith("asynchronous", "uniform"),
  "async-priorities": paperWith("asynchronous", "priorities"),
  default: DEFAULT_SETTINGS,
};

const PAIRS = [
  ["sync-uniform", "async-priorities"],
  ["async-priorities", "default"],
] as const;

export interface NtfsMeasures {
  readonly lastReadSeconds: number;
  readonly committedSeconds: number | null;
  /** Inside opens and reads, added over all processes. */
  readonly readingSeconds: number;
}

/** The first `part` of a trace's duration. */
async function loadStart(name: SyntheticName, part: number, signal: AbortSignal | undefined): Promise<Trace> {
  const whole = await loadTrace(syntheticTracePath(name), { signal });
  if (part === 1) return whole;
  const builder = new TraceBuilder();
  for (const event of readSpool(whole.spool)) if ((event.timeMs ?? 0) <= part * whole.durationMs) builder.add(event);
  closeTrace(whole);
  return builder.finish(whole.format, whole.description);
}

async function prepare(site: Site, trace: Trace, plan: Plan): Promise<Measure<NtfsMeasures>> {
  const written = new WrittenBytes();
  await site.fill("unshared", ({ folder }) => prepareFolder(written.watch(folder), trace));
  written.mark();
  return async (cell) => {
    await site.inOffice(({ folder }) => written.restore(folder));
    const { station } = await site.join("laptop", linkOf(cell, plan), named(CONFIGURATIONS, cell.configuration));
    const measures = await replay({ ...station, folder: written.watch(station.folder) }, site.clock, trace);
    await station.close();
    const [wrong] = measures.firstMismatches;
    if (wrong) throw new Error(`${wrong.op} of ${wrong.path} gave ${wrong.actual}, and not ${wrong.expected}`);
    const { lastReadSeconds, lastCommitSeconds, readingSeconds } = measures;
    return { lastReadSeconds, committedSeconds: lastCommitSeconds, readingSeconds };
  };
}

function barsOf(results: readonly Result<NtfsMeasures>[], rateKBps: number | null): Chart {
  const later = results.map((result) => Math.max(0, (result.committedSeconds ?? 0) - result.lastReadSeconds));
  return {
    kind: "bars",
    stacked: true,
    title: rateKBps ? `At ${rateKBps} KB/s` : "The whole trace",
    xLabel: "",
    yLabel: "Time (s)",
    x: results.map(({ configuration }) => configuration),
    series: [
      { name: "to the last read", values: results.map((result) => result.lastReadSeconds) },
      { name: "then to the last commit", values: later },
    ],
  };
}

export const ntfs: Experiment<NtfsMeasures> = {
  title: "File system traces",
  cases: Object.keys(SYNTHETIC_TRACES),
  configurations: CONFIGURATIONS,
  takes: ["rates", "link"],
  // Those for which the paper gives figures.
  part: { cases: ["mostly-writes"], rates: [64, 512], duplex: "half" },
  batchSize: 10,

  async setUp(batch, use) {
    const trace = await loadStart(batch.case as SyntheticName, batch.plan.scale, batch.testbed.signal);
    const prepared = onSite((site) => prepare(site, trace, batch.plan));
    await prepared(batch, use).finally(() => closeTrace(trace));
  },

  expectedSeconds(cell, { scale }) {
    const { seconds, sizesMB, readMB, writeMB } = SYNTHETIC_TRACES[cell.case as SyntheticName];
    const fetchedMB = cell.configuration === "default" ? (sizesMB + readMB) / 2 : sizesMB;
    const linkMB = cell.duplex === "half" ? fetchedMB + writeMB : Math.max(fetchedMB, writeMB);
    return scale * (seconds + (linkMB * MB) / bytesPerSecondOf(cell));
  },

  method: () => [
    ["Traces", "Synthetic, with the totals of the paper's Table 3, since its own are not public"],
    ["Contents", "They do not compress"],
  ],

  sections: (results) => [
    ...compare(results, {
      title: "Time taken off the last read (%)",
      text: "The paper has 79% at 64 KB/s and 30% at 512 KB/s, for mostly-writes.",
      pairs: PAIRS,
      value: (result) => result.lastReadSeconds,
      percent: percentOff,
    }),
    ...compare(results, {
      title: "Time taken off opens and reads (%)",
      text: "This leaves out think time, and the time that a process waits for its writes.",
      pairs: PAIRS,
      value: (result) => result.readingSeconds,
      percent: percentOff,
    }),
    ...groupBy(results, (result) => withDuplex(result.case, result)).map(([title, group]) => ({
      title,
      table: grid(
        group,
        {
          "last read (s)": (result) => result.lastReadSeconds,
          "last commit (s)": (result) => result.committedSeconds,
          "in opens and reads (s)": (result) => result.readingSeconds,
        },
        0,
      ),
      charts: groupBy(group, ({ rateKBps }) => rateKBps).map(([rate, own]) => barsOf(own, rate)),
    })),
  ],
};
