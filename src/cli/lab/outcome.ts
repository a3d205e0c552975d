/** What the lab's commands share: their options, Ctrl-C, progress, and how a result is given. Loads nothing large. */
import { accessSync, constants, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { InvalidArgumentError, Option } from "commander";
import type { Report } from "../../lab/report/report.js";
import type { TestbedOptions } from "../../lab/testbed/testbed.js";
import { systemError } from "../../platform/system-error.js";
import { codeOf, SetupError } from "../../protocol/errors.js";
import { parsePath } from "../arguments.js";
import type { Command } from "../command.js";
import { stopRequested } from "../lifetime.js";
import { print, printJson } from "../output.js";
import { withProgress } from "../progress.js";

/** What shells give for a command that Ctrl-C ended. */
const INTERRUPTED_STATUS = 130;

export interface LabOptions {
  readonly simulate?: boolean;
  readonly tc?: boolean;
  readonly seed?: number;
  readonly json?: boolean;
  readonly report?: string;
}

export interface LabRun {
  /** Its `signal` is aborted by Ctrl-C, after which the work must clean up and end. */
  readonly testbed: TestbedOptions;
  /** With `done` and `total`, it shows a bar and the time left. */
  progress(text: string, done?: number, total?: number): void;
}

export function parseSeed(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("Give a whole number of up to nine digits.");
  return Number(text);
}

/** `--seed`, `--json` and `--report`, for a command that only simulates. */
export function addOutcomeOptions(command: Command): Command {
  return command
    .option("--seed <number>", "the seed of everything random", parseSeed, 1)
    .option("--json", "report in JSON")
    .option("--report <file>", "also write a page with charts, in HTML", parsePath);
}

export function addLabOptions(command: Command): Command {
  command
    .option("--simulate", "run on a virtual clock: quick, repeatable, and with no mounts")
    .addOption(new Option("--tc", "shape links with tc, in network namespaces; needs root").conflicts("simulate"));
  return addOutcomeOptions(command);
}

export function writing(path: string, action: () => void): void {
  try {
    action();
  } catch (error) {
    throw new SetupError(`cannot write ${path} (${codeOf(error)}); name a file in a folder that you may write to`);
  }
}

/** Fails now, and not after an hour's work, if `path` cannot be written. Changes nothing. */
export function checkWritable(path: string): void {
  writing(path, () => {
    const found = statSync(path, { throwIfNoEntry: false });
    if (found?.isDirectory() || path.endsWith("/")) throw systemError("EISDIR", "it is a directory");
    accessSync(found ? path : dirname(path), constants.W_OK);
  });
}

export async function runLab(
  options: LabOptions,
  work: (run: LabRun) => Promise<{ json: unknown; report: Report }>,
): Promise<void> {
  const { report: path, seed = 1 } = options;
  if (path !== undefined) checkWritable(path);
  (await import("../../platform/real/engine.js")).compileLess();
  const interruption = new AbortController();
  const { signal } = interruption;
  void stopRequested("stopped before it had cleaned up; the next run removes what is left").then(() => {
    process.exitCode = INTERRUPTED_STATUS;
    interruption.abort(new SetupError("interrupted, so there is no result; run it again"));
  });
  const kind = options.simulate ? "simulated" : options.tc ? "tc" : "mounted";
  const { json, report } = await withProgress((show) =>
    work({ testbed: { kind, seed, signal }, progress: (text, done, total) => show({ text, done, total }) }),
  ).finally(() => signal.throwIfAborted());
  const { reportHtml, reportText } = await import("../../lab/report/index.js");
  if (options.json) printJson(json);
  else print(...reportText(report));
  if (path === undefined) return;
  const page = reportHtml(report);
  writing(path, () => writeFileSync(path, page));
  if (!options.json) print("", `The report is in ${path}.`);
}
