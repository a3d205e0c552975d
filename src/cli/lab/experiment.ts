import type { Choices, ExperimentName } from "../../lab/experiments/choices.js";
import { runExperiment } from "../../lab/experiments/run.js";
import { readLink } from "../inputs.js";
import { plural, warn } from "../output.js";
import { type LabOptions, runLab } from "./outcome.js";

const LONG_SECONDS = 600;

function roughly(seconds: number): string {
  if (seconds < 90) return `${Math.ceil(seconds / 5) * 5} s`;
  return seconds < 90 * 60 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

function announce(cells: number, seconds: number | undefined): void {
  const time = seconds === undefined ? "" : `, which will take about ${roughly(seconds)}`;
  const isLong = (seconds ?? LONG_SECONDS) >= LONG_SECONDS;
  const advice = isLong ? `; --simulate is quicker, and "mfs experiment --help" shows how to narrow a run` : "";
  warn(`running ${plural(cells, "cell")} in real time${time}${advice}`);
}

export async function run(name: ExperimentName, options: Choices & LabOptions & { jobs?: number }): Promise<void> {
  if (options.link !== undefined) readLink(options.link);
  if (options.readerLink !== undefined) readLink(options.readerLink, "--reader-link");
  await runLab(options, async ({ testbed, progress }) => {
    const { jobs } = options;
    const { plan, omittedCells, results, report } = await runExperiment(name, options, {
      testbed,
      jobs,
      progress,
      starting: announce,
    });
    return { json: { experiment: name, kind: testbed.kind, plan, omittedCells, cells: results }, report };
  });
}
