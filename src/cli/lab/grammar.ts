/** The lab's commands. Like the others, each loads its code only when it runs. */
import type { Command } from "../command.js";
import { addExperimentCommand } from "./experiment-grammar.js";
import { parseSeed } from "./outcome.js";
import { addTraceCommands } from "./trace-grammar.js";

export function addLabCommands(program: Command): void {
  addExperimentCommand(program);
  addTraceCommands(program);
  program
    .command("link")
    .description("run a command behind a link that tc shapes, in network namespaces; needs root")
    .argument("<spec>", "such as 256KB/s,50ms or 3g, or a trace file")
    .argument("<command...>", "a program and its arguments, after --")
    .option("--far <script>", "a shell command to run at the far end, 198.18.0.1, such as a server")
    .option("--seed <number>", "the seed of the relay's losses", parseSeed, 1)
    .option("--quiet", "do not describe the link")
    .example("mfs link 3g -- ping -c 3 198.18.0.1", "measure the link")
    .action(async (spec, command, options) => (await import("./link.js")).run(spec, command, options));
}
