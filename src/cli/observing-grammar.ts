/** The options of the commands that keep running, and the command that leads to their dashboards. */
import { Option } from "commander";
import { LOG_FORMATS, LOG_LEVELS } from "../platform/log-settings.js";
import { parseDashboard, parsePath } from "./arguments.js";
import type { Command } from "./command.js";

const RUNNING = ["try", "server", "mount"];

/** Through the environment, so that a daemon inherits them. */
function passOnLogging(command: Pick<Command, "opts">): void {
  const { logLevel, logFormat } = command.opts<{ logLevel?: string; logFormat?: string }>();
  if (logLevel) process.env.MFS_LOG = logLevel;
  if (logFormat) process.env.MFS_LOG_FORMAT = logFormat;
}

export function addObserving(program: Command): void {
  for (const command of program.commands.filter((command) => RUNNING.includes(command.name()))) {
    command
      .option("--dashboard <port|off>", "the live page's port on 127.0.0.1 (default: a free one)", parseDashboard)
      .addOption(new Option("--log-level <level>", "what is logged; by default $MFS_LOG, or warn").choices(LOG_LEVELS))
      .addOption(new Option("--log-format <format>", "by default $MFS_LOG_FORMAT, or text").choices(LOG_FORMATS))
      .hook("preAction", passOnLogging);
  }
  program
    .command("dashboard")
    .description("print the link to the live page of a mount or a server, with its token")
    .argument("[path]", "any path in a mount (default: every mount)", parsePath)
    .option("--data <dir>", "a running server's data, in place of a mount", parsePath)
    .option("--json", "report in JSON")
    .example("xdg-open $(mfs dashboard ~/work)")
    .example("mfs dashboard --data /srv/mfs", "the page of the server that runs here")
    .action(async (path, options) => (await import("./commands/dashboard.js")).run(path, options));
}
