import { formatNumber } from "../../dist/lab/report/format.js";
import type { Section } from "../../dist/lab/report/index.js";

export interface Measured {
  readonly size: number;
  /** By their labels, which include the unit. A run that failed has those that it reached. */
  readonly figures: Readonly<Record<string, number>>;
  readonly failure?: string;
}

export interface PartResult {
  readonly name: string;
  readonly unit: string;
  readonly tenth: Measured;
  readonly full: Measured;
}

/** A ratio of 10 is growth in step with the size. */
export function sectionOf({ name, unit, tenth, full }: PartResult): Section {
  const sizeOf = ({ size }: Measured): string => `${formatNumber(size)} ${unit}`;
  const rows = Object.keys({ ...tenth.figures, ...full.figures }).map((label) => {
    const [small, large] = [tenth.figures[label] ?? null, full.figures[label] ?? null];
    return [label, small, large, small && large !== null ? large / small : null];
  });
  const columns = [
    { title: "Figure" },
    { title: sizeOf(tenth) },
    { title: sizeOf(full) },
    { title: "Ratio", digits: 1 },
  ];
  const text = [tenth, full].flatMap((run) => (run.failure ? [`Failed with ${sizeOf(run)}: ${run.failure}`] : []));
  return { title: name, text, table: { columns, rows } };
}
