import { formatBytes } from "../platform/units.js";
import { plural, printable } from "../platform/words.js";

export { describeDuration, plural, printable } from "../platform/words.js";

const COLOURS = { good: 32, warning: 33, bad: 31 } as const;

/** A line that is coloured where colour is wanted. Its words must say all that its colour does. */
interface TonedLine {
  readonly text: string;
  readonly tone: Tone;
}
export type Tone = keyof typeof COLOURS;
export type Line = string | TonedLine;

/** Whether a stream is a terminal that understands escapes. */
export function isLive({ isTTY }: { readonly isTTY?: boolean }): boolean {
  return isTTY === true && process.env.TERM !== "dumb";
}

/** `NO_COLOR` turns colour off, and `FORCE_COLOR` on for a pipe. */
export function wantsColour(): boolean {
  const { NO_COLOR, FORCE_COLOR } = process.env;
  if (NO_COLOR) return false;
  return FORCE_COLOR ? FORCE_COLOR !== "0" && FORCE_COLOR !== "false" : isLive(process.stdout);
}

export function render(line: Line): string {
  if (typeof line === "string") return printable(line);
  return wantsColour() ? `\x1b[${COLOURS[line.tone]}m${printable(line.text)}\x1b[0m` : printable(line.text);
}

export function print(...lines: Line[]): void {
  process.stdout.write(lines.map((line) => `${render(line)}\n`).join(""));
}

/** Rows with their cells lined up. */
export function columns(rows: readonly (readonly string[])[]): string[] {
  const widthOf = (column: number): number => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  const widths = (rows[0] ?? []).map((_, column) => widthOf(column));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value));
}

export function warn(line: string): void {
  process.stderr.write(`mfs: ${printable(line)}\n`);
}

export function describeUnsent({ updates, bytes }: { updates: number; bytes: number }): string {
  return `${plural(updates, "update")} (${formatBytes(bytes)})`;
}

/** The first few of `items`, for a message that must stay one line. */
export function listSome(items: readonly string[]): string {
  const shown = items.slice(0, 5);
  return shown.join(", ") + (items.length > shown.length ? ` and ${items.length - shown.length} more` : "");
}

export function shellQuote(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;
}
