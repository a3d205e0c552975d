/** The commands that take a trace. */
import { type Command, InvalidArgumentError, Option } from "commander";
import { parseBytes } from "../../platform/units.js";
import { parsePath } from "../arguments.js";
import { addLabOptions } from "./outcome.js";

const MAX_TIME_SCALE = 1000;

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
  addLabOptions(replay).action(async (trace, options) => {
    if (options.keep && options.on === undefined) replay.error("error: option '--keep' needs option '--on <dir>'");
    await (await import("./replay.js")).run(trace, options);
  });
}
