/** `npm run bench:scale`: each part at a tenth of its size, and then at its size. */
import { Option } from "commander";
import { print, printJson } from "../../dist/cli/output.js";
import { reportText } from "../../dist/lab/report/index.js";
import { scaled } from "../../dist/lab/workloads/contents.js";
import { chosen, commandFor, numberBetween, progress, runCommand } from "../command.js";
import { describeMachine } from "../machine.js";
import { MfsServer } from "../rig/mfs.js";
import { Rig } from "../rig/rig.js";
import { PARTS } from "./parts.js";
import { type Measured, type PartResult, sectionOf } from "./results.js";
import { checkDiskSpace, type Part, Run } from "./run.js";

const command = commandFor("bench:scale", "PART", PARTS)
  .option("--fraction <number>", "of each part's size", numberBetween(0.0001, 1), 1)
  .option("--limit <seconds>", "for a part at one size", numberBetween(1, 86_400), 7200)
  .addOption(
    new Option("--fill <way>", "how `files` and `snapshot` fill the server")
      .choices(["mount", "library"])
      .default("mount"),
  )
  .parse();
const options = command.opts<{ fraction: number; limit: number; fill: Run["fill"]; json?: boolean }>();

async function measure(part: Part, fraction: number, signal: AbortSignal): Promise<Measured> {
  const size = scaled(part.size, fraction);
  const figures: Record<string, number> = {};
  progress(`${part.name}, with ${size} ${part.unit}`);
  const failure = await Rig.run(signal, options.limit, async (rig) => {
    checkDiskSpace(part, size);
    const server = await new MfsServer(rig).start();
    const run = new Run(rig, server, size, options.fill, figures);
    await part.run(run);
    run.recordMemory("server", server.peakBytes());
  });
  if (failure) {
    progress(`  failed: ${failure.message}`);
    process.exitCode = 1;
  }
  return { size, figures: { ...figures }, failure: failure?.message };
}

await runCommand(async (signal) => {
  const wanted = chosen(PARTS, command.args);
  const method = await describeMachine();
  const parts: PartResult[] = [];
  for (const part of wanted) {
    const tenth = await measure(part, options.fraction / 10, signal);
    parts.push({ name: part.name, unit: part.unit, tenth, full: await measure(part, options.fraction, signal) });
  }
  if (options.json) printJson({ method, parts });
  else print(...reportText({ title: "MFS at scale", method, sections: parts.map(sectionOf) }));
});
