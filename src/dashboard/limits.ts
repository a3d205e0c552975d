/** Figures that the pages and their server share. */
export const HISTORY_MS = 120_000;
export const MIN_LINK_BYTES_PER_SECOND = 4 * 1024;
export const MAX_LINK_BYTES_PER_SECOND = 32 * 1024 * 1024;

const RECORDS_PER_MS = 25;

/** A report visits every update in a log, or every promise. The more there are, the less often a page asks for one. */
export function refreshMsFor(records: number): number {
  return Math.max(1000, Math.round(records / RECORDS_PER_MS));
}
