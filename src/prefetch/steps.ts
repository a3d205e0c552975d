import type { Account } from "./account.js";
import type { Source } from "./source.js";

/** On a shorter link a round trip costs less than the work of a wrong guess. */
const MIN_ROUND_TRIP_MS = 10;
/** A wrong guess holds the reply up by this part of a round trip, at most. */
const ROUND_TRIP_SHARE = 1 / 4;
const UNMEASURED_LINK_BYTES = 8 * 1024;

export interface Downlink {
  readonly roundTripMs: number;
  /** What it carries in a round trip, or 0 if that is not known yet. */
  readonly roundTripBytes: number;
}

/** What the server adds to a lookup's reply for the program's next step. It asks for nothing by itself. */
export class Steps implements Source {
  constructor(readonly account: Account) {}

  /** How much may be added. */
  bytesFor({ roundTripMs, roundTripBytes }: Downlink): number {
    if (roundTripMs < MIN_ROUND_TRIP_MS) return 0;
    const affordable = ROUND_TRIP_SHARE * roundTripBytes || UNMEASURED_LINK_BYTES;
    return Math.max(0, Math.floor(Math.min(affordable, this.account.allowanceBytes())));
  }

  next(): undefined {
    return undefined;
  }

  finished(): void {}
}
