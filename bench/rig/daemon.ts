import { basename } from "node:path";
import type { Host } from "../../dist/lab/tc/index.js";
import { until } from "../timing.js";

const KEPT_CHARACTERS = 2000;
const START_MS = 300_000;

/** A server or a mount. It has a process group of its own, so that Ctrl-C leaves the order of things to the rig. */
export class Daemon {
  readonly pid: number;
  /** Resolves when it has gone: with an error, unless it was told to. */
  readonly ended: Promise<Error | undefined>;
  /** The end of its output. */
  said = "";
  private readonly kill: (signal: NodeJS.Signals) => void;
  private isStopping = false;
  private hasEnded = false;

  constructor(host: Pick<Host, "exec">, file: string, parameters: readonly string[], env?: Record<string, string>) {
    const options = { detached: true, buffer: false, reject: false, stdin: "ignore", env } as const;
    const subprocess = host.exec(file, parameters, options);
    for (const stream of [subprocess.stdout, subprocess.stderr])
      stream.on("data", (text: Buffer) => {
        this.said = (this.said + text).slice(-KEPT_CHARACTERS);
      });
    this.pid = subprocess.pid ?? Number.NaN;
    this.kill = (signal) => void subprocess.kill(signal);
    // Its children may keep its output open for longer.
    this.ended = new Promise<string>((resolve) => {
      subprocess.once("exit", (status, signal) => resolve(signal ?? `status ${status}`));
      void subprocess.then(({ code }) => resolve(code ?? "no status"));
    }).then((cause) => {
      this.hasEnded = true;
      const lastLine = this.said.trim().split("\n").at(-1);
      return this.isStopping ? undefined : new Error(`${basename(file)} stopped (${cause}): ${lastLine}`);
    });
  }

  ready(isReady: () => boolean): Promise<void> {
    const deadlineMs = performance.now() + START_MS;
    return until(() => {
      if (this.hasEnded || performance.now() > deadlineMs) throw new Error(`a program did not start: ${this.said}`);
      return isReady();
    });
  }

  async stop(signal: NodeJS.Signals = "SIGTERM"): Promise<void> {
    this.isStopping = true;
    this.kill(signal);
    await this.ended;
  }
}
