/** What the lab's commands found, as plain data. It is printed as text, or written as a page with its charts. */

export type Cell = string | number | null;

export interface Table {
  /** `digits` follow the point. A `null` cell has no value. */
  readonly columns: readonly { readonly title: string; readonly digits?: number }[];
  readonly rows: readonly (readonly Cell[])[];
}

interface Series {
  readonly name: string;
  /** One for each of the chart's `x`. */
  readonly values: readonly (number | null)[];
}

interface ChartBase {
  readonly title: string;
  /** Labels include the unit. */
  readonly xLabel: string;
  readonly yLabel: string;
  readonly logY?: boolean;
  readonly series: readonly Series[];
}

export type Chart =
  | (ChartBase & { readonly kind: "lines" | "steps"; readonly x: readonly number[]; readonly logX?: boolean })
  /** `stacked` series lie end to end in one bar, and must not be negative. */
  | (ChartBase & { readonly kind: "bars"; readonly x: readonly string[]; readonly stacked?: boolean });

export interface Section {
  readonly title: string;
  readonly text?: readonly string[];
  readonly table?: Table;
  readonly charts?: readonly Chart[];
}

export interface Report {
  readonly title: string;
  /** How it was run, in pairs of a name and a value. */
  readonly method: readonly (readonly [string, string])[];
  readonly sections: readonly Section[];
}
