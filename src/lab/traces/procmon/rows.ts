/** The rows of a Process Monitor CSV export, whichever columns it has and whoever saved it last. */
import { pipeline } from "node:stream/promises";
import { CsvError, parse } from "csv-parse";
import { formatBytes } from "../../../platform/units.js";
import { TraceError } from "../event.js";
import { MAX_LINE_BYTES, type Peeked } from "../text.js";

const COLUMNS = {
  operation: "Operation",
  path: "Path",
  result: "Result",
  detail: "Detail",
  time: "Time of Day",
  relativeTime: "Relative Time",
  duration: "Duration",
  pid: "PID",
  processName: "Process Name",
} as const;
type Column = keyof typeof COLUMNS;
const REQUIRED: readonly Column[] = ["operation", "path", "result", "detail"];

/** A column that the file lacks is empty. */
export type Row = Readonly<Record<Column, string>> & { readonly line: number };

interface Header {
  /** Where it starts in the text. A spreadsheet may have put a title above it. */
  readonly index: number;
  readonly delimiter: string;
  readonly lineBreaks: string[];
}

function findHeader(head: string): Header | undefined {
  for (const { 1: text = "", 2: end, index } of head.matchAll(/([^\r\n]+)(\r*\n|\r|$)/g)) {
    for (const delimiter of [",", ";", "\t", "|"]) {
      const titles = text.split(delimiter).map((title) => title.replaceAll('"', "").trim().toLowerCase());
      if (Object.values(COLUMNS).filter((title) => titles.includes(title.toLowerCase())).length < 3) continue;
      // Elsewhere a bare carriage return is part of a field.
      return { index, delimiter, lineBreaks: end === "\r" ? ["\r"] : ["\r\r\n", "\r\n", "\n"] };
    }
  }
  return undefined;
}

export function isProcmon(head: string): boolean {
  return findHeader(head) !== undefined;
}

function countOf(mark: string, text: string): number {
  return text.includes(mark) ? text.split(mark).length - 1 : 0;
}

/** Gives a function that reads the rows under `titles`. */
function rowReader(titles: readonly string[], headerLine: number): (fields: readonly string[], line: number) => Row {
  const folded = titles.map((title) => title.trim().toLowerCase());
  const indexOf = (column: Column): number => folded.indexOf(COLUMNS[column].toLowerCase());
  const missing = REQUIRED.find((column) => indexOf(column) < 0);
  if (missing)
    throw new TraceError(
      headerLine,
      `there is no ${COLUMNS[missing]} column; add it under Options, Select Columns in Process Monitor, and export again`,
    );
  const places = (Object.keys(COLUMNS) as Column[]).map((column) => [column, indexOf(column)] as const);
  // Some spreadsheets leave out empty fields at the end of a row, and Detail is often empty.
  const fewest = Math.max(indexOf("operation"), indexOf("path"), indexOf("result")) + 1;
  return (fields, line) => {
    if (fields.length < fewest || fields.slice(titles.length).some((field) => field.trim() !== ""))
      throw new TraceError(
        line,
        `the row has ${fields.length} fields and the header ${titles.length}; correct or delete the row`,
      );
    const row: Partial<Record<Column, string>> & { line: number } = { line };
    for (const [column, index] of places) row[column] = fields[index]?.trim() ?? "";
    return row as Row;
  };
}

/** For text of which `isProcmon` holds. */
export async function eachRow({ head, all }: Peeked<string>, use: (row: Row) => void): Promise<void> {
  const { index, delimiter, lineBreaks } = findHeader(head) as Header;
  // The parser's own count takes a carriage return inside a field for a new line.
  const lineEnd = lineBreaks[0]?.at(-1) ?? "\n";
  let line = 1 + countOf(lineEnd, head.slice(0, index));
  let rowOf: ReturnType<typeof rowReader> | undefined;
  const onRecord = (fields: string[]): null => {
    if (!rowOf) rowOf = rowReader(fields, line);
    else if (fields.some((field) => field.trim() !== "")) use(rowOf(fields, line));
    line += fields.reduce((sum, field) => sum + countOf(lineEnd, field), 1);
    return null;
  };
  async function* fromHeader(): AsyncGenerator<string> {
    let skip = index;
    for await (const part of all) {
      yield part.slice(skip);
      skip = 0;
    }
  }
  const parser = parse({
    delimiter,
    record_delimiter: lineBreaks,
    relax_column_count: true,
    max_record_size: MAX_LINE_BYTES,
    on_record: onRecord,
  });
  try {
    await pipeline(fromHeader(), parser.resume());
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    const cause =
      error.code === "CSV_MAX_RECORD_SIZE"
        ? `is longer than ${formatBytes(MAX_LINE_BYTES)}`
        : "has a quotation mark out of place, or is cut off";
    throw new TraceError(line, `the row ${cause}; correct or delete it`);
  }
}
