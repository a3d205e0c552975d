import type { SendPolicy } from "../atp/rpc-types.js";

export const LEVELS = ["validate", "fetch", "store-attr", "store-fast", "store-data", "prefetch"] as const;
export type Level = (typeof LEVELS)[number];

/** The kinds of traffic that a priority table assigns to levels. */
export const DEFAULT_CALLS = {
  attributes: "validate",
  callback: "validate",
  invalidate: "validate",
  pull: "validate",
  lock: "validate",
  renew: "validate",
  "fetch-data": "fetch",
  "fetch-directory": "fetch",
  "store-names": "store-attr",
  "store-shared": "store-fast",
  "store-unshared": "store-data",
  revalidate: "store-attr",
  scan: "store-attr",
  prefetch: "prefetch",
} as const satisfies Record<string, Level>;
export type Traffic = keyof typeof DEFAULT_CALLS;

/** The kinds that no program waits for yet. */
export const GUESSES: readonly Traffic[] = ["scan", "prefetch"];

export interface PriorityTable {
  /** Every level, the most urgent first. */
  readonly order: readonly Level[];
  readonly calls: Readonly<Record<Traffic, Level>>;
  /** The fraction of the link that a level gets even while higher ones have more to send. */
  readonly minimumShares: Readonly<Record<Level, number>>;
  readonly sendPeriodMs: number;
  /** The paper's baseline: everything travels at one level. */
  readonly uniform: boolean;
  /** Within a level, a short message passes a long one. False is the paper's first in, first out. */
  readonly shortFirst: boolean;
}

export const DEFAULT_PRIORITIES: PriorityTable = {
  order: LEVELS,
  calls: DEFAULT_CALLS,
  minimumShares: { validate: 0, fetch: 0, "store-attr": 0.02, "store-fast": 0.02, "store-data": 0.04, prefetch: 0.005 },
  sendPeriodMs: 50,
  uniform: false,
  shortFirst: true,
};

/** Of all minimum shares together. */
export const MAX_TOTAL_SHARE = 0.9;
const SCAN_SHARE = 0.25;

/** The ATP priority of a kind of traffic. A table that a program made for an older release lacks the newer kinds. */
export function priorityOf(table: PriorityTable, traffic: Traffic): number {
  if (table.uniform) return 0;
  const level = table.calls[traffic] ?? DEFAULT_CALLS[traffic];
  const at = table.order.indexOf(level);
  const passesReads = traffic === "scan" && level === DEFAULT_CALLS.scan && at <= priorityOf(table, "fetch-data");
  // An order that puts name changes before reads was not meant to put guesses there.
  return passesReads ? priorityOf(table, "prefetch") : at;
}

/** The server's. A scan would starve beside a download, but on the way up its level carries name changes, which can wait. */
export function replyPolicyOf(table: PriorityTable): SendPolicy {
  const policy = sendPolicyOf(table);
  const scan = table.uniform ? -1 : priorityOf(table, "scan");
  const spare = policy.minimumShares.reduce((left, share) => left - share, MAX_TOTAL_SHARE);
  const shares = policy.minimumShares.map((share, at) =>
    at === scan && share > 0 ? Math.max(share, Math.min(SCAN_SHARE, share + spare)) : share,
  );
  return { ...policy, minimumShares: shares };
}

export function sendPolicyOf(table: PriorityTable): SendPolicy {
  return {
    minimumShares: table.order.map((level) => table.minimumShares[level]),
    sendPeriodMs: table.sendPeriodMs,
    shortFirst: table.shortFirst,
  };
}
