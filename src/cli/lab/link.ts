/** `mfs link`: a command behind a shaped link, and optionally another at the far end. */
import { readFileSync } from "node:fs";
import { constants } from "node:os";
import { setTimeout } from "node:timers/promises";
import { type Host, Topology } from "../../lab/tc/index.js";
import { specOf } from "../../lab/testbed/controls.js";
import { SetupError } from "../../protocol/errors.js";
import { warn } from "../output.js";

const SIGNALS = ["SIGINT", "SIGQUIT", "SIGTERM", "SIGHUP"] as const;
const FAR_START_MS = 10_000;
const POLL_MS = 20;
/** For a command to end by itself after a signal that was passed on. */
const GRACE_MS = 3000;
/** As shells have them. */
const Status = { notRunnable: 126, notFound: 127, signalled: 128 } as const;

type Environment = Record<string, string>;

function statusOf(signal: NodeJS.Signals): number {
  return Status.signalled + constants.signals[signal];
}

/** A terminal sends these to its whole foreground group, so the command has had them already. */
function isFromTerminal(signal: NodeJS.Signals): boolean {
  const stat = readFileSync("/proc/self/stat", "latin1");
  const [, , group, , , foregroundGroup] = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  return (signal === "SIGINT" || signal === "SIGQUIT") && group === foregroundGroup;
}

/** Resolves when the far end is ready. It has a process group of its own, so that it outlasts the command's Ctrl-C. */
async function startFar(far: Host, script: string, env: Environment, isStopped: () => boolean): Promise<void> {
  let failure: string | undefined;
  const options = { env, stdio: ["ignore", 2, 2], detached: true, reject: false } as const;
  void far.exec("/bin/sh", ["-c", script], options).then(({ failed, exitCode, signal }) => {
    if (failed) failure = signal ?? `status ${exitCode}`;
  });
  const deadlineMs = performance.now() + FAR_START_MS;
  while (!far.isListening() && !isStopped()) {
    if (failure) throw new SetupError(`the far command ended with ${failure}; correct what --far is given`);
    if (performance.now() > deadlineMs) return warn("nothing listens at the far end yet; starting the command anyway");
    await setTimeout(POLL_MS);
  }
}

/** Resolves with the command's exit status. */
function runNear(near: Host, [file = "", ...parameters]: readonly string[], env: Environment): Promise<number> {
  return new Promise((resolve, reject) => {
    const command = near.exec(file, parameters, { env, stdio: "inherit", reject: false, cleanup: false });
    const passOn = (signal: NodeJS.Signals): void => {
      if (isFromTerminal(signal)) return;
      command.kill(signal);
      void setTimeout(GRACE_MS, statusOf(signal)).then(resolve);
    };
    for (const signal of SIGNALS) process.on(signal, passOn);
    command.then(({ exitCode, signal, code }) => {
      if (signal) return resolve(statusOf(signal));
      if (exitCode !== undefined) return resolve(exitCode);
      process.exitCode = code === "ENOENT" ? Status.notFound : Status.notRunnable;
      reject(new SetupError(`cannot run ${JSON.stringify(file)} (${code}); give a program, then its arguments`));
    }, reject);
  });
}

export async function run(
  text: string,
  command: readonly string[],
  options: { far?: string; seed: number; quiet?: boolean },
): Promise<void> {
  const spec = specOf(text);
  let stoppedBy: NodeJS.Signals | undefined;
  for (const signal of SIGNALS) process.on(signal, () => (stoppedBy ??= signal));
  const topology = await Topology.build(options.seed);
  try {
    const { far } = topology;
    const { host: near, method, reshape } = await topology.addClient(spec);
    const env = { MFS_FAR: far.address, MFS_NEAR: near.address, MFS_FAR_NAMESPACE: far.namespace };
    if (!options.quiet) warn(`the far end is ${far.address}, in ${far.namespace}; the link is shaped by ${method()}`);
    if (options.far !== undefined) {
      await startFar(far, options.far, env, () => stoppedBy !== undefined);
      // A trace starts with the command.
      await reshape(spec);
    }
    const broken = topology.ended.then((error) => Promise.reject(error));
    broken.catch(() => {});
    process.exitCode = stoppedBy ? statusOf(stoppedBy) : await Promise.race([runNear(near, command, env), broken]);
  } finally {
    await topology.close();
  }
}
