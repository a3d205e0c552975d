import { type Distribution, Histogram } from "../platform/histogram.js";
import type { EndedCall, RpcObserver } from "./rpc-types.js";

const LATENCY_BOUNDS_MS = [0.25, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 60_000];
const SIZE_BOUNDS = [128, 1024, 8 * 1024, 16 * 1024, 32 * 1024, 128 * 1024, 1024 * 1024];
/** A peer chooses the codes of its errors, so further ones are counted together. */
const MAX_CODES = 32;

/** What has been counted of one method. Plain data, fit for JSON. */
export interface CallFigures {
  /** Those that have ended, well or not. */
  readonly count: number;
  readonly failures: number;
  readonly failuresByCode: Readonly<Record<string, number>>;
  /** Of those that succeeded. */
  readonly latencyMs: Distribution;
  readonly requestBytes: number;
  readonly replyBytes: number;
}

export type CallTable = Readonly<Record<string, CallFigures>>;

class MethodTally {
  count = 0;
  readonly failures = new Map<string, number>();
  readonly latencyMs = new Histogram(LATENCY_BOUNDS_MS);
  readonly requests = new Histogram(SIZE_BOUNDS);
  readonly replies = new Histogram(SIZE_BOUNDS);

  add({ startMs, endMs, requestBytes, replyBytes, failure }: EndedCall): void {
    this.count++;
    if (failure === undefined) {
      this.latencyMs.add(endMs - startMs);
      this.requests.add(requestBytes);
      this.replies.add(replyBytes);
      return;
    }
    const code = this.failures.has(failure) || this.failures.size < MAX_CODES ? failure : "other";
    this.failures.set(code, (this.failures.get(code) ?? 0) + 1);
  }

  read(): CallFigures {
    const latencyMs = this.latencyMs.read();
    return {
      count: this.count,
      failures: this.count - latencyMs.count,
      failuresByCode: Object.fromEntries(this.failures),
      latencyMs,
      requestBytes: this.requests.read().sum,
      replyBytes: this.replies.read().sum,
    };
  }
}

/** Counts, failures, latencies and sizes for each method, over any number of connections. */
export class RpcTally implements RpcObserver {
  readonly #methods = { made: new Map<string, MethodTally>(), served: new Map<string, MethodTally>() };

  ended(call: EndedCall): void {
    const methods = this.#methods[call.side];
    let tally = methods.get(call.name);
    if (!tally) {
      tally = new MethodTally();
      methods.set(call.name, tally);
    }
    tally.add(call);
  }

  calls(side: EndedCall["side"]): CallTable {
    return Object.fromEntries([...this.#methods[side]].map(([name, tally]) => [name, tally.read()]));
  }

  /** The sizes of the requests, or the replies, of the calls of these names that succeeded. */
  sizes(side: EndedCall["side"], names: readonly string[], of: "requests" | "replies"): Distribution {
    const all = new Histogram(SIZE_BOUNDS);
    for (const [name, tally] of this.#methods[side]) if (names.includes(name)) all.merge(tally[of]);
    return all.read();
  }
}
