import { formatColumns } from "./format.js";
import type { Report, Section, Table } from "./report.js";

function tableLines(table: Table): string[] {
  const columns = formatColumns(table).map(({ title, isNumeric, cells }) => {
    const width = cells.reduce((widest, cell) => Math.max(widest, cell.length), title.length);
    return [title, "-".repeat(width), ...cells].map((cell) => (isNumeric ? cell.padStart(width) : cell.padEnd(width)));
  });
  return (columns[0] ?? []).map((_, row) =>
    columns
      .map((column) => column[row])
      .join("  ")
      .trimEnd(),
  );
}

function sectionLines({ title, text = [], table }: Section): string[] {
  if (text.length === 0 && !table) return [];
  return ["", title, ...text, ...(table ? ["", ...tableLines(table)] : [])];
}

/** Lines for a terminal. Charts are left out. */
export function reportText({ title, method, sections }: Report): string[] {
  const width = Math.max(0, ...method.map(([name]) => name.length));
  return [
    title,
    ...method.map(([name, value]) => `  ${`${name}:`.padEnd(width + 1)} ${value}`),
    ...sections.flatMap(sectionLines),
  ];
}
