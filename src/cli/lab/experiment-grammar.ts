import { Argument, InvalidArgumentError, Option } from "commander";
import {
  DEFAULTS,
  DUPLEXES,
  EXPERIMENT_NAMES,
  LIMITS,
  type Limit,
  MAX_LIST_ITEMS,
} from "../../lab/experiments/choices.js";
import { parseDurationMs, parseRate } from "../../platform/units.js";
import type { Command } from "../command.js";
import { addLabOptions } from "./outcome.js";

type Parser<Value> = (text: string) => Value;

/** A parser that refuses whatever `read` cannot read, or reads as outside the limit. */
function within([least, most]: Limit, read: Parser<number>, advice: (range: string) => string): Parser<number> {
  return (text) => {
    let value = Number.NaN;
    try {
      value = read(text);
    } catch {}
    if (value >= least && value <= most) return value;
    throw new InvalidArgumentError(`Give ${advice(`from ${least} to ${most}`)}.`);
  };
}

function count(limit: Limit): Parser<number> {
  return within(
    limit,
    (text) => (/^\d+$/.test(text) ? Number(text) : Number.NaN),
    (range) => `a whole number ${range}`,
  );
}

function duration(limit: Limit): Parser<number> {
  return within(limit, parseDurationMs, (range) => `a time with its unit, such as 50ms, ${range} ms`);
}

const rate = within(
  LIMITS.rates,
  (text) => Math.round(/^\d+$/.test(text) ? Number(text) : parseRate(text) / 1024),
  (range) => `rates such as 64KB/s,1MB/s or 64,1024, ${range} KB/s`,
);

const scale = within(LIMITS.scale, Number, (range) => `a number ${range}`);

function listOf<Value>(parse: Parser<Value>): Parser<Value[]> {
  return (text) => {
    const items = text.split(",");
    if (items.length > MAX_LIST_ITEMS) throw new InvalidArgumentError(`Give at most ${MAX_LIST_ITEMS} values.`);
    return items.map((item) => parse(item.trim()));
  };
}

export function addExperimentCommand(program: Command): void {
  const command = program
    .command("experiment")
    .description("repeat one of the paper's experiments: its main part, unless you choose other cells or --all")
    .addArgument(new Argument("<name>", "the experiment").choices(EXPERIMENT_NAMES))
    .option("--all", "every case, rate, kind of link and number of clients: minutes with --simulate, hours without")
    .option("--cases <names>", "these workloads or traces, with commas between", listOf(String))
    .option("--configurations <names>", "only these columns, with commas between", listOf(String))
    .option("--rates <rates>", `link rates, in KB/s or with a unit (--all: ${DEFAULTS.rates})`, listOf(rate))
    .addOption(new Option("--duplex <kind>", "the kind of link (--all: both)").choices([...DUPLEXES, "both"]))
    .option(
      "--round-trip <time>",
      `the links' round trip (default: ${DEFAULTS.roundTrip}ms)`,
      duration(LIMITS.roundTrip),
    )
    .addOption(
      new Option(
        "--writer-link, --link <spec>",
        "one link, such as 3g, in place of the rates; in collab, each writer's",
      ).conflicts(["rates", "duplex", "roundTrip"]),
    )
    .option("--scale <fraction>", "shrink the workloads, down to 0.01", scale)
    .option(
      "--think <time>",
      `prefetch: the pause after each file (default: ${DEFAULTS.think}ms)`,
      duration(LIMITS.think),
    )
    .option("--readers <count>", `collab: how many read (default: ${DEFAULTS.readers})`, count(LIMITS.readers))
    .option("--writers <count>", `collab: how many write (default: ${DEFAULTS.writers})`, count(LIMITS.writers))
    .option("--reader-link <spec>", "collab: each reader's link (default: 1024KB/s)")
    .option(
      "--clients <counts>",
      `andrew: how many run at once (--all: ${DEFAULTS.clients})`,
      listOf(count(LIMITS.clients)),
    )
    .option("--jobs <count>", "cells to run at once (default: one for each core)", count(LIMITS.jobs));
  addLabOptions(command)
    .example("mfs experiment collab --simulate --report collab.html")
    .action(async (name, options) => (await import("./experiment.js")).run(name, options));
}
