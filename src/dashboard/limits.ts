/** Figures that the pages and their server share. */
export const HISTORY_MS = 120_000;
export const MIN_LINK_BYTES_PER_SECOND = 4 * 1024;
export const MAX_LINK_BYTES_PER_SECOND = 32 * 1024 * 1024;
