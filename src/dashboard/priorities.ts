/** A priority table from the page goes through a configuration file's text, and so meets the same checks. */
import { stringify } from "smol-toml";
import { z } from "zod";
import { parseConfig } from "../cachemgr/config.js";
import type { PriorityTable } from "../protocol/priorities.js";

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
  return parseConfig(tomlOf(table), "not applied").priorities;
}
