import { formatBytes } from "../../platform/units.js";
import type { Cell, Chart, Report, Section } from "../report/report.js";
import type { Trace } from "../traces/trace.js";
import type { Measures, Sample } from "./measures.js";

const KB = 1024;

function summary(measures: Measures): Section {
  const seconds = (value: number | null): Cell => (value === null ? null : `${value.toFixed(2)} s`);
  const count = (value: number): string => value.toLocaleString("en-US");
  const { hitRate, timeline } = measures;
  const rows: Cell[][] = [
    ["Operations", count(measures.operations)],
    ["Mismatches", count(measures.mismatches)],
    ["Read", `${count(measures.bytesRead)} bytes`],
    ["Written", `${count(measures.bytesWritten)} bytes`],
    ["Time to the last call", seconds(measures.seconds)],
    ["Time to the last read", seconds(measures.lastReadSeconds)],
    ["Time to the last commit", seconds(measures.lastCommitSeconds)],
    ["Spent reading, all processes", seconds(measures.readingSeconds)],
    ["Spent writing, all processes", seconds(measures.writingSeconds)],
    ["Opens served from the cache", hitRate === null ? null : `${(100 * hitRate).toFixed(1)}%`],
  ];
  const kilobytes = (pick: (sample: Sample) => number | null): number[] =>
    timeline.map((sample) => (pick(sample) ?? 0) / KB);
  const overTime = (title: string, series: Chart["series"]): Chart => ({
    kind: "lines",
    title,
    xLabel: "Time (s)",
    yLabel: "KB",
    x: timeline.map((sample) => sample.seconds),
    series,
  });
  const charts = [
    overTime("Progress", [
      { name: "Read", values: kilobytes((sample) => sample.bytesRead) },
      { name: "Written", values: kilobytes((sample) => sample.bytesWritten) },
    ]),
  ];
  if (measures.lastCommitSeconds !== null)
    charts.push(
      overTime("Size of the files that wait to be committed", [
        { name: "In the log", values: kilobytes((sample) => sample.unsentBytes) },
      ]),
    );
  const columns = [{ title: "Measure" }, { title: "Value" }];
  return { title: "Result", table: { columns, rows: rows.filter(([, value]) => value !== null) }, charts };
}

function latency(measures: Measures): Section {
  const entries = Object.entries(measures.latency);
  const percentiles = [
    ["Median", "p50Ms"],
    ["90%", "p90Ms"],
    ["99%", "p99Ms"],
  ] as const;
  const fields = [["Mean", "meanMs"], ...percentiles, ["Longest", "maxMs"]] as const;
  return {
    title: "Latency (ms)",
    table: {
      columns: [{ title: "Operation" }, { title: "Count" }, ...fields.map(([title]) => ({ title, digits: 2 }))],
      rows: entries.map(([op, row]) => [op, row.count, ...fields.map(([, field]) => row[field])]),
    },
    charts: [
      {
        kind: "bars",
        title: "Latency by operation",
        xLabel: "Operation",
        yLabel: "Latency (ms)",
        x: entries.map(([op]) => op),
        series: percentiles.map(([name, field]) => ({ name, values: entries.map(([, row]) => row[field]) })),
      },
    ],
  };
}

function priorities({ bytesByPriority: levels }: Measures): Section[] {
  if (!levels) return [];
  const series = [
    { name: "Sent", values: levels.map(({ sent }) => sent / KB) },
    { name: "Received", values: levels.map(({ received }) => received / KB) },
  ];
  return [
    {
      title: "Traffic by priority (KB)",
      table: {
        columns: [{ title: "Level" }, ...series.map(({ name }) => ({ title: name, digits: 1 }))],
        rows: levels.map(({ level, sent, received }) => [level, sent / KB, received / KB]),
      },
      charts: [
        {
          kind: "bars",
          title: "Traffic by priority",
          xLabel: "Level",
          yLabel: "KB",
          x: levels.map(({ level }) => level),
          series,
        },
      ],
    },
  ];
}

function mismatches({ firstMismatches }: Measures): Section[] {
  if (firstMismatches.length === 0) return [];
  const columns = ["Line", "Operation", "Expected", "Got", "Path"].map((title) => ({ title }));
  const rows = firstMismatches.map(({ line, op, expected, actual, path }) => [line, op, expected, actual, path]);
  return [{ title: "The first mismatches", table: { columns, rows } }];
}

function omissions({ skipped, warnings }: Trace): Section[] {
  const rows = Object.entries(skipped).sort(([, a], [, b]) => b - a);
  if (rows.length + warnings.length === 0) return [];
  const table = rows.length > 0 ? { columns: [{ title: "Kind" }, { title: "Rows" }], rows } : undefined;
  return [{ title: "Not replayed", text: warnings.map((warning) => `Warning: ${warning}.`), table }];
}

export function describeTrace(name: string, trace: Trace): [string, string][] {
  const files = trace.initial.filter(({ type }) => type === "file");
  const bytes = files.reduce((sum, { size }) => sum + size, 0);
  const about: [string, string][] = trace.description ? [["About it", trace.description]] : [];
  const dropped: [string, string][] =
    trace.dropped.size > 0 ? [["Files left out for their size", `${trace.dropped.size}`]] : [];
  return [
    ["Trace", `${name} (${trace.format}, ${(trace.durationMs / 1000).toFixed(1)} s)`],
    ...about,
    ["Processes", `${trace.processes}`],
    ["Files at the start", `${files.length} (${formatBytes(bytes)})`],
    ...dropped,
  ];
}

export function replayReport(trace: Trace, measures: Measures, method: Report["method"]): Report {
  return {
    title: "Trace replay",
    method,
    sections: [
      summary(measures),
      ...mismatches(measures),
      latency(measures),
      ...priorities(measures),
      ...omissions(trace),
    ],
  };
}
