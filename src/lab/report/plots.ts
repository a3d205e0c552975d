/** Lines and steps, which uPlot draws in the reader's browser. */
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { escapeHtml } from "./format.js";
import type { Chart } from "./report.js";
import { COLOUR_COUNT } from "./style.js";

type PlotChart = Exclude<Chart, { kind: "bars" }>;

/** A canvas does not follow the style sheet, so the plots are drawn again when the scheme changes. */
const DRAW = `
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
const number = (value) =>
  value == null ? "" : value.toLocaleString("en-US", Math.abs(value) < 100 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
const DASHES = [["solid", []], ["dashed", [8, 4]], ["dotted", [2, 3]]];

function draw(place) {
  const chart = JSON.parse(place.dataset.chart);
  const isSparse = chart.x.length <= 12;
  const dashOf = (index) => DASHES[isSparse ? index % DASHES.length : 0];
  const axis = { stroke: colour("--faint"), grid: { stroke: colour("--rule"), width: 1 }, ticks: { show: false } };
  const values = (_, splits) => splits.map(number);
  const atPoints = chart.logX && isSparse ? { splits: () => chart.x, filter: (_, splits) => splits } : {};
  const fromZero = (_, low, high) => uPlot.rangeNum(Math.min(0, low), Math.max(0, high) || (low < 0 ? 0 : 1), 0.1, true);
  const options = {
    width: place.clientWidth,
    height: 280,
    padding: [10, 20, 0, 0],
    legend: { markers: { dash: (_, series) => dashOf(series - 1)[0] } },
    scales: {
      x: { time: false, ...(chart.logX ? { distr: 3, range: (_, low, high) => [low / 1.1, high * 1.1] } : {}) },
      y: chart.logY ? { distr: 3 } : { range: fromZero },
    },
    axes: [
      { ...axis, values, ...atPoints, size: 26, label: chart.xLabel, labelFont: "13px system-ui, sans-serif", labelSize: 22 },
      { ...axis, values, size: (_, labels) => 16 + 7 * Math.max(2, ...(labels ?? []).map((label) => label.length)) },
    ],
    series: [
      { label: chart.xLabel, value: (_, value) => number(value) },
      ...chart.series.map(({ name }, index) => ({
        label: name,
        value: (_, value) => number(value),
        stroke: colour("--series-" + (index % ${COLOUR_COUNT})),
        width: 2,
        dash: dashOf(index)[1],
        ...(chart.kind === "steps" ? { paths: uPlot.paths.stepped({ align: 1 }), points: { show: chart.x.length === 1 } } : {}),
      })),
    ],
  };
  return new uPlot(options, [chart.x, ...chart.series.map(({ values }) => values)], place);
}

for (const place of document.querySelectorAll("[data-chart]")) {
  let plot = draw(place);
  new ResizeObserver(() => plot.width === place.clientWidth || plot.setSize({ width: place.clientWidth, height: plot.height })).observe(place);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
    plot.destroy();
    plot = draw(place);
  });
}
`;

function packaged(name: string): string {
  return readFileSync(createRequire(import.meta.url).resolve(`uplot/dist/${name}`), "utf8");
}

export function plotStyle(): string {
  return packaged("uPlot.min.css");
}

export function plotScript(): string {
  return `${packaged("uPlot.iife.min.js")}\n${DRAW}`;
}

/** uPlot needs `x` to rise, and a logarithmic scale has no place for zero. */
function drawable(chart: PlotChart): PlotChart {
  const fits = (value: number | null | undefined, isLog: boolean | undefined): value is number =>
    Number.isFinite(value) && (!isLog || Number(value) > 0);
  const points = [...chart.x.entries()].filter(([, x]) => fits(x, chart.logX)).sort(([, a], [, b]) => a - b);
  const series = chart.series.map(({ name, values }) => ({
    name,
    values: points.map(([index]) => values[index]).map((value) => (fits(value, chart.logY) ? value : null)),
  }));
  return { ...chart, x: points.map(([, x]) => x), series };
}

/** The data is an attribute, so that no text of a report is ever inside a script. */
export function plotHtml(chart: PlotChart): string {
  const data = drawable(chart);
  if (data.series.every(({ values }) => values.every((value) => value === null))) return "<p>There are no values.</p>";
  return `<div class="label">${escapeHtml(chart.yLabel)}${chart.logY ? ", log scale" : ""}</div>
<div data-chart="${escapeHtml(JSON.stringify(data))}"><noscript>This chart needs JavaScript.</noscript></div>`;
}
