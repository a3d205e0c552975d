/**
 * A folder that is put back from a copy gives out change numbers a second time, so what clients have cached would pass for
 * current. Each opening of a volume is therefore a run with a random name, and a client says how far it has followed which run.
 */
import type { Random } from "../platform/random.js";
import type { Seen } from "../protocol/handshake.js";
import type { Ledger } from "./ledger/ledger.js";
import type { View } from "./ledger/view.js";
import { CURRENT_RUN, ENDED_RUNS, ONLY } from "./tables.js";
import { stateOf } from "./updates/tree.js";
import { isOutage } from "./volumes/keyspace.js";

/** Returns the run's name. On a disk that is too full to record a new one, the last goes on. */
export async function beginRun(ledger: Ledger, volume: number, random: Random): Promise<string> {
  const last = await ledger.read((view) => view.get(CURRENT_RUN, ONLY));
  const run = random.bytes(9).toString("base64url");
  try {
    await ledger.write(async (transaction) => {
      if (last !== undefined) transaction.put(ENDED_RUNS, last, (await stateOf(transaction, volume)).change);
      transaction.put(CURRENT_RUN, ONLY, run);
    });
    return run;
  } catch (error) {
    if (last === undefined || isOutage(error)) throw error;
    return last;
  }
}

/** Whether this data has been through the state that a client saw. */
export async function hasReached(
  view: View,
  volume: number,
  currentRun: string,
  { run, change }: Seen,
): Promise<boolean> {
  const reached = run === currentRun ? (await stateOf(view, volume)).change : await view.get(ENDED_RUNS, run);
  return reached !== undefined && reached >= change;
}
