import type { Clock } from "../platform/clock.js";

/** Whole milliseconds since 1970, for times that must outlive the process. */
export function wallMs(clock: Clock): number {
  return Math.max(0, Number(clock.wallNs() / 1_000_000n));
}
