/** `npm run bench`: MFS beside sshfs and rclone. */
import { accessSync, constants, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { print, printJson } from "../../dist/cli/output.js";
import { reportText } from "../../dist/lab/report/index.js";
import { MB } from "../../dist/lab/workloads/contents.js";
import { SetupError } from "../../dist/protocol/errors.js";
import { chosen, commandFor, numberBetween, progress, runCommand } from "../command.js";
import { describeMachine } from "../machine.js";
import { Rig } from "../rig/rig.js";
import { chartOf } from "./chart.js";
import { type Results, reportOf, resultsSchema, type Value, valueText } from "./results.js";
import { ROWS } from "./rows.js";
import { SYSTEMS, type System } from "./systems.js";
import { OverLimit, type Row, Trial } from "./trial.js";

interface Options {
  readonly systems?: string;
  readonly fraction: number;
  readonly limit: number;
  readonly json?: boolean;
  readonly chart?: string;
  readonly from?: string;
}

/** Ends a trial that hangs outside its timed steps. */
const TRIAL_LIMITS = 5;
const LEAST_TRIAL_SECONDS = 300;

const command = commandFor("bench", "ROW", ROWS)
  .option("--systems <names>", "some of mfs,sshfs,rclone")
  .option("--fraction <number>", "of each row's size", numberBetween(0.01, 1), 1)
  .option("--limit <seconds>", "for each timed step", numberBetween(1, 3600), 60)
  .option("--chart <file>", "also write an SVG chart")
  .option("--from <file>", "show what --json printed earlier, and measure nothing")
  .parse();
const options = command.opts<Options>();
const shapers = new Set<string>();

async function measure(row: Row, system: System, notes: string[], signal: AbortSignal): Promise<Value[]> {
  const values: number[] = [];
  const limitSeconds = Math.max(LEAST_TRIAL_SECONDS, TRIAL_LIMITS * options.limit);
  const failure = await Rig.run(signal, limitSeconds, async (rig) => {
    for await (const value of row.run(new Trial(rig, row, await system.serve(rig), options))) values.push(value);
    for (const shaper of rig.shapers) shapers.add(shaper);
  });
  const missing = failure instanceof OverLimit ? failure.message : "failed";
  if (failure && !(failure instanceof OverLimit)) {
    notes.push(`${row.name} failed on ${system.name}: ${failure.message}`);
    process.exitCode = 1;
  }
  return row.figures.map((_, index) => values[index] ?? missing);
}

async function compare(signal: AbortSignal): Promise<Results> {
  const rows = chosen(ROWS, command.args);
  const results: Results = { method: await describeMachine(), systems: [], rows: [], notes: [] };
  const systems: System[] = [];
  for (const system of chosen(SYSTEMS, options.systems?.split(",") ?? [])) {
    const description = await system.describe();
    if (description === undefined) {
      results.notes.push(`${system.name} is left out: it or openssh-server is not installed`);
      continue;
    }
    systems.push(system);
    results.systems.push(system.name);
    results.method.push([`Set-up of ${system.name}`, description]);
  }
  if (systems.length === 0) throw new SetupError(`${results.notes.join("; ")}; install what is missing`);
  for (const note of results.notes) progress(note);
  for (const row of rows) {
    const columns: Value[][] = [];
    for (const system of systems) {
      progress(`${row.name} on ${system.name}`);
      const values = await measure(row, system, results.notes, signal);
      progress(`  ${row.figures.map(({ unit }, index) => `${valueText(values[index])} (${unit})`).join(", ")}`);
      columns.push(values);
    }
    const figures = row.figures.map((figure, index) => ({
      ...figure,
      values: columns.flatMap((values) => values[index] ?? []),
    }));
    results.rows.push({ name: row.name, title: row.title, link: row.link ?? "no throttle", figures });
  }
  results.method.push(
    ["TCP", readFileSync("/proc/sys/net/ipv4/tcp_congestion_control", "utf8").trim()],
    ["Links shaped by", [...shapers].join("; ") || "nothing"],
    ["Runs", `one of each, on synthetic data at ${options.fraction} of full size, with ${options.limit} s a step`],
  );
  return results;
}

function readResults(path: string): Results {
  const found = statSync(path);
  try {
    if (found.isFile() && found.size <= MB) return resultsSchema.parse(JSON.parse(readFileSync(path, "utf8")));
  } catch {
    // The message below covers every way of being something else.
  }
  throw new SetupError(`${path} does not hold results; give a file that "npm run -s bench -- --json" has printed`);
}

await runCommand(async (signal) => {
  if (options.chart !== undefined) accessSync(dirname(options.chart), constants.W_OK);
  const results = options.from === undefined ? await compare(signal) : readResults(options.from);
  if (options.json) printJson(results);
  else print(...reportText(reportOf(results)));
  if (options.chart !== undefined) writeFileSync(options.chart, chartOf(results));
});
