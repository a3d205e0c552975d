import { writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { configKeys, parseConfig } from "../../cachemgr/config.js";
import { describeTrace } from "../../lab/replay/report.js";
import { tune } from "../../lab/tuner/index.js";
import type { ObjectiveName } from "../../lab/tuner/objectives.js";
import { configText, tuningReport, verdictOf } from "../../lab/tuner/report.js";
import { SetupError } from "../../protocol/errors.js";
import { readConfig, readLink } from "../inputs.js";
import { checkWritable, runLab, writing } from "./outcome.js";
import { checkNotOverwritten, type TraceOptions, withTrace } from "./trace-input.js";

interface Options extends TraceOptions {
  readonly link: string;
  readonly out: string;
  readonly objective: ObjectiveName;
  readonly budget: number;
}

export async function run(path: string, options: Options): Promise<void> {
  const { link, out, config, objective, timeScale, report } = options;
  const starting = config === undefined ? Buffer.alloc(0) : readConfig(config);
  const settings = parseConfig(starting, config ?? "");
  readLink(link);
  checkWritable(out);
  checkNotOverwritten(path, [out, report]);
  if (report !== undefined && resolve(report) === resolve(out))
    throw new SetupError("--out and --report name the same file; give each its own");

  await runLab(options, (lab) =>
    withTrace(path, options, lab, async (trace) => {
      const { seed, signal } = lab.testbed;
      const tuning = await tune(trace, {
        link,
        settings,
        objective,
        budgetMs: options.budget,
        timeScale,
        seed,
        signal,
        progress: lab.progress,
      });
      writing(out, () => writeFileSync(out, configText(tuning, configKeys(starting))));
      const method = describeTrace(path, trace);
      method.push(["Link", `${link}, simulated`], ["Time scale", `${timeScale}`], ["Start", config ?? "the defaults"]);
      return { json: { ...tuning, verdict: verdictOf(tuning), out }, report: tuningReport(tuning, out, method) };
    }),
  );
}
