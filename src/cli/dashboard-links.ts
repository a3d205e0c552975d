/** Where a dashboard's link may be shown. Its token goes to a terminal, or to whoever asks for it, and never to a log. */
import { shellQuote } from "./output.js";

/** A port, none, or by default a free one. */
export type DashboardChoice = number | "off" | undefined;

/** In a running server's data folder. A mount is asked over its control socket instead. */
export const LINK_FILE = "dashboard.url";

export function withoutToken(link: string): string {
  return new URL("/", link).href;
}

/** Output that is not a terminal may well be a log. `owner` is what `mfs dashboard` would have to be given. */
export function describeDashboard(link: string, ...owner: string[]): string {
  if (process.stdout.isTTY) return link;
  return `${withoutToken(link)} (for the link with its token: mfs dashboard ${owner.map(shellQuote).join(" ")})`;
}
