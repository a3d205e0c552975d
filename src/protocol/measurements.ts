/** What clients and servers both measure, after Spasojevic and Satyanarayanan's study of AFS. */
import type { CallTable, RpcTally } from "../atp/index.js";
import type { Distribution } from "../platform/histogram.js";
import type { ServerService } from "./services.js";

const MINUTE_MS = 60_000;
/** The study's buckets, and two shorter ones for the gaps of a mobile link. */
export const OUTAGE_BOUNDS_MS = [10_000, ...[1, 10, 30, 60, 120, 240, 480].map((minutes) => minutes * MINUTE_MS)];

const FETCHES: readonly (keyof ServerService)[] = ["fetch", "read"];
const STORES: readonly (keyof ServerService)[] = ["put", "commit"];

export interface HitRatio {
  readonly hits: number;
  readonly misses: number;
  /** Null until there has been either. */
  readonly ratio: number | null;
}

/** Since the process started. Plain data, fit for JSON. */
export interface Measurements {
  readonly uptimeMs: number;
  /** By method: the calls that this side made, timed until their answers, and those that it served, until its own. */
  readonly calls: { readonly made: CallTable; readonly served: CallTable };
  /** The sizes of the messages that carry contents, to the client and from it. */
  readonly transferBytes: { readonly fetches: Distribution; readonly stores: Distribution };
  readonly caches: Readonly<Record<string, HitRatio>>;
  /** Those that are over. */
  readonly outageMs: Distribution;
}

export function hitRatio({ hits, misses }: Pick<HitRatio, "hits" | "misses">): HitRatio {
  return { hits, misses, ratio: hits + misses === 0 ? null : hits / (hits + misses) };
}

export function callMeasurements(
  tally: RpcTally,
  role: "client" | "server",
): Pick<Measurements, "calls" | "transferBytes"> {
  const side = role === "client" ? "made" : "served";
  return {
    calls: { made: tally.calls("made"), served: tally.calls("served") },
    transferBytes: { fetches: tally.sizes(side, FETCHES, "replies"), stores: tally.sizes(side, STORES, "requests") },
  };
}

const CAUSES = {
  network: ["ECONNRESET", "ETIMEDOUT", "EHOSTDOWN"],
  protection: ["EACCES", "EPERM", "EROFS"],
  space: ["ENOSPC", "EDQUOT", "EFBIG"],
  missing: ["ENOENT", "ESTALE", "ENODATA"],
  busy: ["EBUSY", "EAGAIN"],
  cancelled: ["ECANCELED", "EINTR"],
  fault: ["EIO", "EPROTO"],
};

/** Sorts a failed call's code by what went wrong. */
export function causeOf(code: string): string {
  return Object.entries(CAUSES).find(([, codes]) => codes.includes(code))?.[0] ?? "other";
}
