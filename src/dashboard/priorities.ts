/** A priority table from the page goes through a configuration file's text, and so meets the same checks. */
import { stringify } from "smol-toml";
import { z } from "zod";
import { parseConfig } from "../cachemgr/config.js";
import { SetupError } from "../protocol/errors.js";
import type { PriorityTable } from "../protocol/priorities.js";
import { MAX_TOTAL_SHARE } from "../protocol/priorities.js";

export const tableSchema = z.strictObject({
  order: z.array(z.string()).readonly(),
  calls: z.record(z.string(), z.string()),
  minimumShares: z.record(z.string(), z.number()),
  sendPeriodMs: z.number(),
  uniform: z.boolean(),
  shortFirst: z.boolean(),
});
type Unchecked = z.infer<typeof tableSchema>;

export function tomlOf({ order, sendPeriodMs, uniform, shortFirst, calls, minimumShares }: Unchecked): string {
  const priorities = {
    order,
    "send-period": `${sendPeriodMs}ms`,
    uniform,
    "short-first": shortFirst,
    traffic: calls,
    "minimum-shares": minimumShares,
  };
  return stringify({ priorities });
}

/** Throws a `SetupError`. */
export function checkedTable(table: Unchecked): PriorityTable {
  // The page shows shares in percent, so the likely mistake is put in its terms.
  const percent = Number((100 * Object.values(table.minimumShares).reduce((sum, share) => sum + share, 0)).toFixed(4));
  if (percent > 100 * MAX_TOTAL_SHARE)
    throw new SetupError(`not applied: the shares would add up to ${percent}%; keep them to ${100 * MAX_TOTAL_SHARE}%`);
  return parseConfig(tomlOf(table), "not applied").priorities;
}
