/** The commands that take a trace. */
import { InvalidArgumentError, Option } from "commander";
import { OBJECTIVES } from "../../lab/tuner/objectives.js";
import { parseBytes } from "../../platform/units.js";
import { parsePath, parseTimeoutMs } from "../arguments.js";
import type { Command } from "../command.js";
import { addLabOptions, addOutcomeOptions } from "./outcome.js";

const MAX_TIME_SCALE = 1000;
const DEFAULT_BUDGET_MS = 90_000;

function parseTimeScale(text: string): number {
  if (/^(\d+(\.\d+)?|\.\d+)$/.test(text) && Number(text) <= MAX_TIME_SCALE) return Number(text);
  throw new InvalidArgumentError(`Give a number from 0 to ${MAX_TIME_SCALE}, such as 0.5.`);
}

function parseSize(text: string): number {
  try {
    return parseBytes(text);
  } catch {
    throw new InvalidArgumentError("Give a size with a unit, such as 4MB.");
  }
}

function addTraceCommand(program: Command, name: string): Command {
  return program
    .command(name)
    .argument("<trace>", "a Process Monitor CSV export, a dbench load file or a recording; may be gzipped", parsePath)
    .option("--time-scale <factor>", "multiply think times; 0 leaves them out", parseTimeScale, 1)
    .option("--max-file-size <size>", "leave out larger files, as the paper did at 4MB", parseSize);
}

export function addTraceCommands(program: Command): void {
  const replay = addTraceCommand(program, "replay")
    .description("replay a trace on a client and server of its own, check each result, and report the times")
    .option("--link <spec>", "the client's link, such as 256KB/s,50ms or 3g (default: not throttled)")
    .option("--config <file>", "the client's settings, in TOML", parsePath)
    .addOption(
      new Option("--on <dir>", "replay on any file system, in a new folder inside this one")
        .argParser(parsePath)
        .conflicts(["simulate", "tc", "link", "config"]),
    )
    .option("--keep", "with --on, leave that folder there");
  addLabOptions(replay)
    .example("mfs replay work.jsonl.gz --simulate --link 256KB/s,50ms --report replay.html")
    .example("mfs replay Logfile.CSV --on /mnt/nfs", "on another file system, to compare")
    .action(async (trace, options) => {
      if (options.keep && options.on === undefined) replay.error("error: option '--keep' needs option '--on <dir>'");
      await (await import("./replay.js")).run(trace, options);
    });
  const tune = addTraceCommand(program, "tune")
    .description("search, in simulation, for the priority table that suits a trace and a link")
    .requiredOption("--link <spec>", "the link, such as 256KB/s,50ms or 3g")
    .requiredOption("--out <file>", "where to write the settings, for --config", parsePath)
    .option("--config <file>", "the settings to start from (default: the defaults)", parsePath)
    .addOption(
      new Option("--objective <name>", "the time to make short").choices(Object.keys(OBJECTIVES)).default("balanced"),
    )
    .addOption(
      new Option("--budget <time>", "how long to search, such as 5min")
        .argParser(parseTimeoutMs)
        .default(DEFAULT_BUDGET_MS, "90s"),
    );
  addOutcomeOptions(tune)
    .example("mfs tune work.jsonl.gz --link 3g --out tuned.toml")
    .action(async (trace, options) => (await import("./tune.js")).run(trace, options));
}
