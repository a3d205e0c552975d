/** `npm run bench:micro`: the hot paths, one call at a time. */
import { mkdtempSync } from "node:fs";
import { setImmediate } from "node:timers/promises";
import { Bench } from "tinybench";
import { print, printJson } from "../../dist/cli/output.js";
import { reportText } from "../../dist/lab/report/index.js";
import { makeWorkspace, removeWorkspace } from "../../dist/lab/testbed/workspace.js";
import { MB } from "../../dist/lab/workloads/contents.js";
import { chosen, commandFor, numberBetween, progress, runCommand } from "../command.js";
import { describeMachine } from "../machine.js";
import type { Case } from "./case.js";
import { COMPUTING } from "./computing.js";
import { FUSE } from "./fuse.js";
import { LOG } from "./log.js";

interface Timing {
  readonly medianUs: number;
  readonly meanUs: number;
  readonly p99Us: number;
  readonly megabytesPerSecond: number | null;
  readonly calls: number;
}

const SUITES = [...COMPUTING, LOG, FUSE];
const TITLES = ["Suite", "Case", "Median (µs)", "Mean (µs)", "p99 (µs)", "MB/s", "Calls"];

const command = commandFor("bench:micro", "SUITE", SUITES)
  .option("--time <ms>", "for each case", numberBetween(1, 5000), 500)
  .parse();
const { time, json } = command.opts<{ time: number; json?: boolean }>();

async function timingOf({ name, bytes, run, isRight }: Case): Promise<Timing> {
  const bench = new Bench({ time, warmupTime: time / 4, throws: true });
  const trial = run();
  await trial;
  const [task] = await bench.add(name, run, { async: trial instanceof Promise }).run();
  if (task?.result.state !== "completed" || !isRight(await run())) throw new Error(`"${name}" gave a wrong result`);
  const { p50, mean, p99, samplesCount } = task.result.latency;
  const megabytesPerSecond = bytes === undefined ? null : bytes / MB / (mean / 1000);
  return { medianUs: p50 * 1000, meanUs: mean * 1000, p99Us: p99 * 1000, megabytesPerSecond, calls: samplesCount };
}

await runCommand(async (signal) => {
  const suites = chosen(SUITES, command.args);
  const method = await describeMachine();
  const results: (Timing & { suite: string; name: string })[] = [];
  const workspace = await makeWorkspace();
  try {
    for (const suite of suites) {
      const measure = async (cases: readonly Case[]): Promise<void> => {
        for (const each of cases) {
          // A case never yields, so timers and Ctrl-C get their turn here.
          await setImmediate();
          signal.throwIfAborted();
          progress(`${suite.name}: ${each.name}`);
          results.push({ suite: suite.name, name: each.name, ...(await timingOf(each)) });
        }
      };
      await suite.run(measure, mkdtempSync(`${workspace}/`));
    }
  } finally {
    await removeWorkspace(workspace);
  }
  if (json) return printJson({ method, results });
  const rows = results.map((result) => {
    const { suite, name, medianUs, meanUs, p99Us, megabytesPerSecond, calls } = result;
    return [suite, name, medianUs, meanUs, p99Us, megabytesPerSecond, calls];
  });
  const table = { columns: TITLES.map((title) => ({ title })), rows };
  print(...reportText({ title: "MFS's hot paths", method, sections: [{ title: "Results", table }] }));
});
