/** How a command ends: by itself, by a failure, or by a signal. */
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import { warn } from "./output.js";

/** npm passes on the signal that the terminal has already delivered, so an early repeat is not impatience. */
const REPEATED_SIGNAL_MS = 2000;
const UNFINISHED = "stopped before it had finished; files that were closed are safe, and the next start recovers";

const PERMISSIONS = "check its owner and mode, or choose another path";
const NOT_A_DIRECTORY = "a file is in the way, so choose another path";
const NEXT_STEPS: Readonly<Record<string, string>> = {
  EACCES: PERMISSIONS,
  EPERM: PERMISSIONS,
  EEXIST: NOT_A_DIRECTORY,
  ENOTDIR: NOT_A_DIRECTORY,
  EISDIR: "give a file, not a directory",
  ENOENT: "check the path",
  ELOOP: "check the symbolic links in the path",
  ENAMETOOLONG: "choose a shorter path",
  ENOSPC: "free some space",
  EDQUOT: "free some space",
  EROFS: "choose a path on a writable disk",
  EHOSTDOWN: 'try again when "mfs status" shows a connection',
  ENOTCONN: 'run "mfs mount" again',
};

/** The cause and the next step. A message that has a semicolon has both already. */
export function describeError(error: unknown): string {
  const message = messageOf(error);
  if (error instanceof SetupError || message.includes("; ")) return message;
  return `${message}; ${NEXT_STEPS[codeOf(error) ?? ""] ?? "run it again with MFS_LOG=debug for details"}`;
}

/** Ends the process once its output has left. */
export async function exit(): Promise<never> {
  const streams = [process.stdout, process.stderr].filter((stream) => stream.writableLength > 0);
  await Promise.all(streams.map((stream) => new Promise((resolve) => stream.write("", resolve))));
  process.exit();
}

export function fail(error: unknown): Promise<never> {
  warn(describeError(error));
  if (process.env.MFS_LOG === "debug") console.error(error);
  process.exitCode ||= 1;
  return exit();
}

export function guardProcess(): void {
  // A mount outlives its terminal, and the reader of its output.
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
  process.on("uncaughtException", (error) => void fail(error));
}

/** Takes over SIGINT, SIGTERM and SIGHUP. Resolves at the first. A later one ends the process as SIGKILL would. */
export function stopRequested(lastWords: string = UNFINISHED): Promise<void> {
  let firstMs: number | undefined;
  return new Promise((resolve) => {
    const onSignal = (): void => {
      firstMs ??= performance.now();
      resolve();
      if (performance.now() - firstMs < REPEATED_SIGNAL_MS) return;
      warn(lastWords);
      process.exit(1);
    };
    for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, onSignal);
  });
}
