import { describe, expect, it } from "vitest";
import { chartOf } from "../bench/peers/chart.js";
import { type Results, reportOf, resultsSchema } from "../bench/peers/results.js";
import { sectionOf } from "../bench/scale/results.js";
import { reportText } from "../src/lab/report/index.js";

const RESULTS: Results = {
  method: [["Hardware", "2 cores"]],
  systems: ["mfs", "sshfs", "rclone"],
  rows: [
    {
      name: "sample",
      title: "A sample",
      link: "1MB/s,50ms",
      figures: [
        { label: "a read", unit: "s", better: "less", values: [1.5, 6, "over 60 s"] },
        { label: "a write", unit: "MB/s", better: "more", values: [100, 200, 200] },
        { label: "stale", unit: "reads", better: "less", values: [0, 0, 0] },
      ],
    },
  ],
  notes: [],
};

function cellsOf(lines: string[]) {
  return lines.map((line) => line.trim().split(/ {2,}/));
}

describe("the benchmarks' output", () => {
  it("has a table that names who is best, and keeps a missed limit", () => {
    const results = resultsSchema.parse(JSON.parse(JSON.stringify(RESULTS)));
    expect(cellsOf(reportText(reportOf(results)).slice(-3))).toEqual([
      ["sample", "1MB/s,50ms", "a read (s)", "1.5", "6", "over 60 s", "mfs"],
      ["a write (MB/s)", "100", "200", "200", "sshfs, rclone"],
      ["stale (reads)", "0", "0", "0", "mfs, sshfs, rclone"],
    ]);
  });

  it("has a chart with bars in proportion, and none for a missed limit", () => {
    const chart = chartOf(RESULTS);
    const widths = [...chart.matchAll(/<rect x[^>]* width="([^"]+)"/g)].map(([, width]) => Number(width));
    expect(widths).toEqual([60, 240, 120, 240, 240, 1, 1, 1]);
    expect(chart).toContain('class="best">1.5 s</text>');
    expect(chart).toContain(">over 60 s</text>");
    expect(chart).toContain("prefers-color-scheme:dark");
  });

  it("keeps text as text in the chart", () => {
    const text = '<script a="1">&\u0001';
    const figures = [{ label: text, unit: text, better: "less" as const, values: [1, text] }];
    const chart = chartOf({
      ...RESULTS,
      systems: [text, text],
      rows: [{ name: text, title: text, link: text, figures }],
    });
    expect(chart).toContain("&#60;script a=&#34;1&#34;&#62;&#38;\\u0001");
    for (const raw of ["<script", "\u0001"]) expect(chart).not.toContain(raw);
  });

  it("gives the ratio of two sizes, and what a failed run had reached", () => {
    const tenth = { size: 100, figures: { "Create (s)": 2, "Read (s)": 1 } };
    const full = { size: 1000, figures: { "Create (s)": 25 }, failure: "no room" };
    const section = sectionOf({ name: "files", unit: "files", tenth, full });
    expect(section.text).toEqual(["Failed with 1,000 files: no room"]);
    expect(section.table?.rows).toEqual([
      ["Create (s)", 2, 25, 12.5],
      ["Read (s)", 1, null, null],
    ]);
  });
});
