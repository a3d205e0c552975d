/** Runs `ip` and `tc`. Every command that changes a device names one of our namespaces. */
import { ExecaError, execa } from "execa";
import { SetupError } from "../../protocol/errors.js";

export type Tool = "ip" | "tc";
/** One command's words, none of which is a user's text. */
export type Words = readonly (string | number)[];

const TIMEOUT_MS = 60_000;
/** `sudo` and `su` do not always put these on the path. */
const SYSTEM_PATH = "/usr/sbin:/sbin";

function explain(tool: Tool, error: unknown): unknown {
  if (!(error instanceof ExecaError)) return error;
  if (error.code === "ENOENT") return new SetupError(`"${tool}" is not installed; install the package iproute2`);
  const cause = String(error.stderr || error.shortMessage)
    .split("\n")[0]
    ?.replace(/\.$/, "");
  const step = /not permitted|denied|read-only/i.test(String(cause))
    ? "a container needs --privileged"
    : "check that the kernel has network namespaces, veth and tbf";
  return new SetupError(`${tool} failed (${cause}); ${step}`);
}

async function run(tool: Tool, options: readonly string[], commands: readonly Words[]): Promise<void> {
  try {
    // In a process group of its own, so that Ctrl-C does not stop it halfway.
    await execa(tool, [...options, "-batch", "-"], {
      input: commands.map((words) => `${words.join(" ")}\n`).join(""),
      env: { PATH: `${process.env.PATH ?? ""}:${SYSTEM_PATH}`.replace(/^:/, ""), LC_ALL: "C" },
      detached: true,
      timeout: TIMEOUT_MS,
    });
  } catch (error) {
    throw explain(tool, error);
  }
}

export async function configure(tool: Tool, namespace: string, commands: readonly Words[]): Promise<void> {
  if (commands.length > 0) await run(tool, ["-netns", namespace], commands);
}

/** Goes on after a failure, and reports it at the end. */
export function changeNamespaces(change: "add" | "delete", names: readonly string[]): Promise<void> {
  const commands = names.map((name) => ["netns", change, name]);
  return run("ip", ["-force"], commands);
}

/** Throws unless `ip` and `tc` are there for us to use. */
export async function checkTools(): Promise<void> {
  if (process.geteuid?.() !== 0)
    throw new SetupError(
      'shaping a link with tc needs root; run it with sudo, or use "--link" alone, which needs none',
    );
  for (const tool of ["ip", "tc"] as const) await run(tool, [], []);
}
