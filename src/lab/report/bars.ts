/** Bars lie on their side, so that long names fit on a narrow screen. Their lengths are percentages, so they need no script. */
import { escapeHtml, formatCell } from "./format.js";
import type { Chart } from "./report.js";
import { colourOf } from "./style.js";

const ROW_PX = 18;
const BAR_PX = 14;
const MAX_INTERVALS = 4;
const TICK_FORMAT = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 });

type BarChart = Extract<Chart, { kind: "bars" }>;

interface Scale {
  readonly ticks: readonly number[];
  /** Where a value lies, in percent. */
  place(value: number): number;
}

/** Round values from `low` or just below, to `high` or just above. */
function ticksOver(low: number, high: number, minStep: number): number[] {
  const rough = Math.max((high - low) / MAX_INTERVALS, minStep) || 1;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor(low / step);
  const count = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
}

function linearScale(ticks: readonly number[]): Scale {
  const [low = 0, high = 1] = [ticks[0], ticks.at(-1)];
  return { ticks, place: (value) => (100 * (value - low)) / (high - low) };
}

/** The sum of the first `count` series at one `x`. */
function stackAt({ series }: BarChart, index: number, count: number): number {
  return series.slice(0, count).reduce((sum, { values }) => sum + (values[index] || 0), 0);
}

function scaleOf(chart: BarChart): Scale {
  const { series, logY, stacked, x } = chart;
  const all = stacked
    ? x.map((_, index) => stackAt(chart, index, series.length))
    : series.flatMap(({ values }) => values);
  const values = all.filter((value): value is number => Number.isFinite(value));
  const logs = values.filter((value) => value > 0).map(Math.log10);
  if (!logY || logs.length === 0) return linearScale(ticksOver(Math.min(0, ...values), Math.max(0, ...values), 0));
  // The scale starts below the least value, which would otherwise have no bar.
  const { ticks, place } = linearScale(ticksOver(Math.min(...logs) - 0.1, Math.max(...logs), 1));
  return { ticks: ticks.map((tick) => 10 ** tick), place: (value) => (value > 0 ? place(Math.log10(value)) : 0) };
}

function percent(value: number): string {
  return `${value.toFixed(2)}%`;
}

function group(chart: BarChart, scale: Scale, index: number): string {
  const grid = scale.ticks.map((tick) => {
    const x = percent(scale.place(tick));
    return `<line x1="${x}" x2="${x}" y2="100%"/>`;
  });
  const bars = chart.series.map(({ name, values }, row) => {
    const value = values[index];
    const start = chart.stacked ? stackAt(chart, index, row) : 0;
    const stop = start + (Number.isFinite(value) ? Number(value) : 0);
    const [base, end] = [scale.place(start), scale.place(stop)];
    const y = (chart.stacked ? 0 : row * ROW_PX) + ROW_PX - BAR_PX;
    const shape = `x="${percent(Math.min(base, end))}" y="${y}" width="${percent(Math.abs(end - base))}" height="${BAR_PX}"`;
    const bar = `<rect ${shape} style="fill:${colourOf(row)}"><title>${escapeHtml(name)}: ${formatCell(value)}</title></rect>`;
    if (chart.stacked && row < chart.series.length - 1) return bar;
    const label = formatCell(chart.stacked ? stop : value);
    return `${bar}<text x="${percent(Math.max(base, end))}" dx="4" y="${y + BAR_PX - 3}">${label}</text>`;
  });
  const height = (chart.stacked ? 1 : chart.series.length) * ROW_PX + ROW_PX - BAR_PX;
  return `<div class="name">${escapeHtml(chart.x[index] ?? "")}</div><svg height="${height}">${grid.join("")}${bars.join("")}</svg>`;
}

export function barsHtml(chart: BarChart): string {
  const scale = scaleOf(chart);
  const legend = chart.series.map(
    ({ name }, index) => `<li><i style="background:${colourOf(index)}"></i>${escapeHtml(name)}</li>`,
  );
  const ticks = scale.ticks.map(
    (tick) => `<text x="${percent(scale.place(tick))}" y="12" text-anchor="middle">${TICK_FORMAT.format(tick)}</text>`,
  );
  return `${legend.length > 1 ? `<ul class="legend">${legend.join("")}</ul>` : ""}
<div class="bars">
<div class="label name">${escapeHtml(chart.xLabel)}</div><div></div>
${chart.x.map((_, index) => group(chart, scale, index)).join("\n")}
<div></div><svg height="16">${ticks.join("")}</svg>
<div></div><div class="label axis">${escapeHtml(chart.yLabel)}${chart.logY ? ", log scale" : ""}</div>
</div>`;
}
