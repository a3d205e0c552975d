/** What a comparison found, as it is written to JSON, and as a table. */
import { z } from "zod";
import { formatNumber } from "../../dist/lab/report/format.js";
import type { Report } from "../../dist/lab/report/index.js";

const text = z.string().max(1000);

/** A word, such as "over 60 s", stands where no number was reached. */
const valueSchema = z.union([z.number().nonnegative(), text]);
export type Value = z.infer<typeof valueSchema>;

const figureSchema = z.object({
  label: text,
  unit: text,
  better: z.enum(["less", "more"]),
  /** One for each system. */
  values: z.array(valueSchema).max(10),
});
export type Figure = z.infer<typeof figureSchema>;

export const resultsSchema = z.object({
  method: z.array(z.tuple([text, text])).max(100),
  systems: z.array(text).min(1).max(10),
  rows: z.array(z.object({ name: text, title: text, link: text, figures: z.array(figureSchema).max(10) })).max(100),
  notes: z.array(z.string()).max(1000),
});
export type Results = z.infer<typeof resultsSchema>;

export function valueText(value: Value | undefined): string {
  return typeof value === "number" ? formatNumber(value) : (value ?? "-");
}

/** The index of each system that has the best number. */
export function winnersOf({ values, better }: Figure): number[] {
  const best = (better === "less" ? Math.min : Math.max)(...values.filter((value) => typeof value === "number"));
  return values.flatMap((value, index) => (value === best ? [index] : []));
}

export function reportOf({ method, systems, rows, notes }: Results): Report {
  const columns = ["Row", "Link", "Figure", ...systems, "Best"].map((title) => ({ title }));
  const lines = rows.flatMap(({ name, link, figures }) =>
    figures.map((figure, index) => [
      ...(index === 0 ? [name, link] : ["", ""]),
      `${figure.label} (${figure.unit})`,
      ...systems.map((_, system) => figure.values[system] ?? null),
      winnersOf(figure)
        .map((system) => systems[system])
        .join(", "),
    ]),
  );
  const sections = [
    { title: "Results", table: { columns, rows: lines } },
    { title: "Notes", text: notes },
  ];
  return { title: "MFS beside its peers", method, sections };
}
