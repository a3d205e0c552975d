/** The root of the command line, and of the bundle that `mfs.cts` runs. */
import { exit, fail, guardProcess } from "./lifetime.js";

/** The scripts that the build makes. */
export type Part = "whole" | "quick";

export interface Entry {
  readonly main: typeof main;
  readonly warmUp: typeof warmUp;
}

async function run(argv: readonly string[]): Promise<void> {
  if (argv[2] === "daemon" && process.connected) return (await import("./daemon.js")).runDaemon();
  if (argv[1]?.endsWith("/mount.mfs")) return (await import("./mount-helper.js")).runMountHelper(argv);
  return (await import("./program.js")).runProgram(argv);
}

export function main(): void {
  guardProcess();
  run(process.argv).then(exit, fail);
}

/** For the build: loads the code that a script mostly starts with, so that V8 has compiled it. */
export async function warmUp(part: Part): Promise<void> {
  (await import("./program.js")).buildProgram();
  await import("./commands/mount.js");
  await (part === "whole" ? import("./daemon.js") : import("./commands/sync.js"));
}
