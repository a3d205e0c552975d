/** Tables and charts of results, however far a run was narrowed. */
import type { Chart, Section, Table } from "../report/report.js";
import type { Cell } from "./plan.js";

export type Value<R> = (result: R) => number | null | undefined;

/** What a table's rows, or a chart's x, go through. */
export interface Axis {
  readonly label: string;
  of(cell: Cell): number | null | undefined;
}

export const RATE: Axis = { label: "Link (KB/s)", of: (cell) => cell.rateKBps };

/** In the order of first appearance. */
export function groupBy<Item, Key>(items: readonly Item[], keyOf: (item: Item) => Key): [Key, Item[]][] {
  const groups = new Map<Key, Item[]>();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups];
}

export function withDuplex(title: string, { duplex }: Cell): string {
  return duplex ? `${title}, ${duplex} duplex` : title;
}

function valueAt<R extends Cell>(results: readonly R[], configuration: string, value: Value<R>): number | null {
  const result = results.find((other) => other.configuration === configuration);
  return (result && value(result)) ?? null;
}

function configurationsOf(results: readonly Cell[]): string[] {
  return [...new Set(results.map((result) => result.configuration))];
}

/** A column for each configuration, and for each quantity a row at each point of the axis. */
export function grid<R extends Cell>(
  results: readonly R[],
  quantities: Readonly<Record<string, Value<R>>>,
  digits: number,
  axis: Axis = RATE,
): Table {
  const configurations = configurationsOf(results);
  const points = groupBy(results, axis.of);
  // A run's only rate is in its method.
  const hasAxis = points.length > 1 || axis !== RATE;
  return {
    columns: [
      { title: "" },
      ...(hasAxis ? [{ title: axis.label }] : []),
      ...configurations.map((title) => ({ title, digits })),
    ],
    rows: Object.entries(quantities).flatMap(([title, value]) =>
      points.map(([x, row], index) => [
        index === 0 ? title : "",
        ...(hasAxis ? [String(x)] : []),
        ...configurations.map((name) => valueAt(row, name, value)),
      ]),
    ),
  };
}

export interface Plot<R> {
  readonly title: string;
  readonly yLabel: string;
  readonly value: Value<R>;
  readonly axis?: Axis;
}

/** For each configuration that has a value: a line, or a bar if the axis has only one point. */
export function plot<R extends Cell>(results: readonly R[], { value, axis = RATE, ...labels }: Plot<R>): Chart {
  const points = groupBy(results, axis.of);
  const series = configurationsOf(results)
    .map((name) => ({ name, values: points.map(([, row]) => valueAt(row, name, value)) }))
    .filter(({ values }) => values.some((y) => y !== null));
  const x = points.flatMap(([point]) => point ?? []);
  if (x.length > 1) return { ...labels, kind: "lines", xLabel: axis.label, x, logX: true, series };
  const bars = { name: labels.title, values: series.flatMap(({ values }) => values) };
  return { ...labels, kind: "bars", xLabel: "", x: series.map(({ name }) => name), series: [bars] };
}

/** As the paper draws times: how many times faster than the first configuration on the slowest link. */
export function speedups<R extends Cell>(results: readonly R[], title: string, seconds: Value<R>): Chart {
  const [first] = results;
  const baseline = (first && seconds(first)) ?? Number.NaN;
  const at = first?.rateKBps ? ` at ${first.rateKBps} KB/s` : "";
  return plot(results, {
    title,
    yLabel: `Speedup over ${first?.configuration}${at}`,
    value: (result) => baseline / (seconds(result) ?? Number.NaN) || null,
  });
}

export interface Comparison<R> {
  readonly title: string;
  readonly text: string;
  readonly pairs: readonly (readonly [from: string, to: string])[];
  readonly value: Value<R>;
  percent(from: number, to: number): number;
}

export function percentOff(from: number, to: number): number {
  return 100 * (1 - to / from);
}

export function percentMore(from: number, to: number): number {
  return 100 * (to / from - 1);
}

/** The figure that the paper quotes, for each case, pair of configurations and link. None if the run has no such pair. */
export function compare<R extends Cell>(results: readonly R[], comparison: Comparison<R>): Section[] {
  const { title, text, value, percent } = comparison;
  const pairs = comparison.pairs.filter((pair) => pair.every((name) => configurationsOf(results).includes(name)));
  if (pairs.length === 0) return [];
  const rows = pairs.flatMap(([from, to]) =>
    groupBy(results, (result) => withDuplex(result.case, result)).map(([name, group], index) => [
      index === 0 ? `${to} against ${from}` : "",
      name,
      ...groupBy(group, RATE.of).map(([, row]) => {
        const [before, after] = [valueAt(row, from, value), valueAt(row, to, value)];
        return before && after !== null ? percent(before, after) : null;
      }),
    ]),
  );
  const rates = groupBy(results, RATE.of).map(([rate]) => ({ title: rate ? `${rate} KB/s` : "%", digits: 0 }));
  return [{ title, text: [text], table: { columns: [{ title: "" }, { title: "Case" }, ...rates], rows } }];
}
