import type { Cell, Table } from "./report.js";

const NO_VALUE = "-";

/** Without `digits`, whole numbers stay whole, and others get about three figures. */
export function formatNumber(value: number, digits?: number): string {
  if (!Number.isFinite(value)) return NO_VALUE;
  const options: Intl.NumberFormatOptions =
    digits !== undefined
      ? { minimumFractionDigits: digits, maximumFractionDigits: digits }
      : Math.abs(value) >= 100
        ? { maximumFractionDigits: 0 }
        : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", options).replace(/^-(?=[0.]+$)/, "");
}

export function formatCell(cell: Cell | undefined, digits?: number): string {
  return typeof cell === "number" ? formatNumber(cell, digits) : (cell ?? NO_VALUE);
}

export interface FormattedColumn {
  readonly title: string;
  /** Numbers line up on the right. */
  readonly isNumeric: boolean;
  readonly cells: readonly string[];
}

export function formatColumns({ columns, rows }: Table): FormattedColumn[] {
  return columns.map(({ title, digits }, index) => ({
    title,
    isNumeric: digits !== undefined || rows.some((row) => typeof row[index] === "number"),
    cells: rows.map((row) => formatCell(row[index], digits)),
  }));
}

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
}
