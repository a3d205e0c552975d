/** The built command line's real server and real mounts, on loopback, in a folder that is removed after the test. */
import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { accessSync, constants, mkdtempSync, readFileSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { describe, onTestFinished } from "vitest";
import type { MountStatus } from "../../src/cli/control/messages.js";
import { listMounts } from "../../src/fuse/mount-table.js";

export const MFS = [process.execPath, fileURLToPath(new URL("../../dist/cli/mfs.cjs", import.meta.url))];
const IS_ROOT = process.getuid?.() === 0;
const CAP_SYS_ADMIN = 21n;

function whyNoMounts(): string | undefined {
  try {
    accessSync("/dev/fuse", constants.R_OK | constants.W_OK);
  } catch {
    return "/dev/fuse cannot be opened";
  }
  if (!IS_ROOT) return spawnSync("fusermount3", ["-V"]).status === 0 ? undefined : "fusermount3 is not installed";
  const capabilities = /CapEff:\s*(\w+)/.exec(readFileSync("/proc/self/status", "utf8"))![1];
  return (BigInt(`0x${capabilities}`) >> CAP_SYS_ADMIN) & 1n ? undefined : "root lacks CAP_SYS_ADMIN";
}

/** Tests that mount. Where FUSE is unusable they are skipped, with the reason, except in CI. */
export function describeMounted(name: string, body: () => void): void {
  const reason = process.env.CI ? undefined : whyNoMounts();
  if (reason === undefined) describe(name, body);
  else {
    console.warn(`Skipping "${name}": ${reason}`);
    describe.skip(`${name} (${reason})`, body);
  }
}

export async function waitFor(what: string, isDone: () => unknown, timeoutMs = 60_000): Promise<void> {
  const deadlineMs = performance.now() + timeoutMs;
  while (!(await isDone())) {
    if (performance.now() > deadlineMs) throw new Error(`${what}: not within ${timeoutMs} ms`);
    await setTimeout(20);
  }
}

export function mountsBelow(directory: string): string[] {
  return listMounts()
    .map(({ mountPoint }) => mountPoint)
    .filter((mountPoint) => `${mountPoint}/`.startsWith(`${directory}/`));
}

export interface Outcome {
  /** Null if a signal ended it. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

/** A program in a process group of its own. */
export class Program {
  stdout = "";
  stderr = "";
  hasEnded = false;
  readonly ended: Promise<Outcome>;
  private readonly child: ChildProcess;

  constructor([command, ...parameters]: readonly string[], env: NodeJS.ProcessEnv, cwd: string) {
    this.child = spawn(command!, parameters, { env, cwd, detached: true, stdio: ["ignore", "pipe", "pipe"] });
    for (const name of ["stdout", "stderr"] as const) {
      this.child[name]!.setEncoding("utf8").on("data", (text: string) => {
        this[name] += text;
      });
    }
    this.child.on("error", (error) => {
      this.stderr += error.message;
    });
    this.ended = new Promise((resolve) => {
      this.child.on("close", (code) => {
        this.hasEnded = true;
        resolve({ code, stdout: this.stdout, stderr: this.stderr });
      });
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** Waits for it to print something. */
  async printed(pattern: RegExp): Promise<RegExpExecArray> {
    await waitFor(`${pattern} on standard output`, () => this.hasEnded || pattern.test(this.stdout));
    const match = pattern.exec(this.stdout);
    if (!match) throw new Error(`it ended without printing ${pattern}: ${this.stderr}`);
    return match;
  }

  /** Signals the whole group, as a terminal does. */
  signal(signal: NodeJS.Signals): void {
    if (!this.hasEnded && this.child.pid !== undefined) signalIfAlive(-this.child.pid, signal);
  }

  kill(signal: NodeJS.Signals = "SIGKILL"): Promise<Outcome> {
    this.signal(signal);
    return this.ended;
  }
}

function signalIfAlive(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
  }
}

/** One device: an invitation, a cache and a mount point. */
export class Device {
  readonly path: string;
  readonly cache: string;
  /** The latest foreground `mfs mount`. */
  program!: Program;

  constructor(
    private readonly cluster: Cluster,
    name: string,
    readonly url: string,
  ) {
    this.path = join(cluster.root, name);
    this.cache = join(cluster.root, `${name}-cache`);
  }

  /** Also restarts it, after `kill` or `unmount`. */
  async mount(...options: string[]): Promise<this> {
    this.program = this.cluster.start([...MFS, "mount", this.url, this.path, "--cache-dir", this.cache, ...options]);
    await this.program.printed(/^Mounted/m);
    return this;
  }

  async unmount(...options: string[]): Promise<string> {
    const said = await this.cluster.succeed("unmount", this.path, ...options);
    await this.program.ended;
    return said;
  }

  /** `kill -9`, which leaves a dead mount point. */
  async kill(): Promise<void> {
    await this.program.kill();
  }

  async sync(): Promise<void> {
    await this.cluster.succeed("sync", this.path, "--timeout", "90");
  }

  async status(): Promise<MountStatus> {
    return JSON.parse(await this.cluster.succeed("status", this.path, "--json"));
  }
}

export class Cluster {
  readonly root = realpathSync(mkdtempSync(join(tmpdir(), "mfs-test-")));
  readonly data = join(this.root, "data");
  /** Stays the same through a restart. */
  port = 0;
  server!: Program;
  /** Added to every program's environment. */
  env: Record<string, string> = {};
  private readonly programs: Program[] = [];

  /** An empty folder that is cleaned up when the running test ends. Outside a test, use `new` and `close`. */
  static forTest(): Cluster {
    const cluster = new Cluster();
    onTestFinished(() => cluster.close());
    return cluster;
  }

  /** The same, with its server running. */
  static serving(): Promise<Cluster> {
    return Cluster.forTest().startServer();
  }

  async startServer(): Promise<this> {
    this.server = this.start([...MFS, "server", "--data", this.data, "--listen", `127.0.0.1:${this.port}`]);
    this.port = Number((await this.server.printed(/listening on 127\.0\.0\.1:(\d+)/))[1]);
    return this;
  }

  /** `kill -9`. */
  async killServer(): Promise<void> {
    await this.server.kill();
  }

  async invite(user: string, ...options: string[]): Promise<string> {
    return (await this.succeed("invite", user, "--data", this.data, ...options)).trim();
  }

  /** Invites a user of that name, and mounts at `root/name`. */
  async mount(name: string, ...options: string[]): Promise<Device> {
    return new Device(this, name, await this.invite(name)).mount(...options);
  }

  /** Starts any program, which `close` ends. */
  start(command: readonly string[], cwd = this.root): Program {
    const homes = {
      XDG_STATE_HOME: join(this.root, "state"),
      XDG_DATA_HOME: join(this.root, "share"),
      XDG_CONFIG_HOME: join(this.root, "config"),
    };
    const program = new Program(
      command,
      { ...process.env, MFS_LOG: "", FORCE_COLOR: undefined, ...homes, ...this.env },
      cwd,
    );
    this.programs.push(program);
    return program;
  }

  /** Runs `mfs`, whether it succeeds or not. */
  mfs(...parameters: string[]): Promise<Outcome> {
    return this.start([...MFS, ...parameters]).ended;
  }

  /** Runs `mfs`, and returns its output or throws its complaint. */
  succeed(...parameters: string[]): Promise<string> {
    return this.outputOf([...MFS, ...parameters], this.root);
  }

  /** Runs a bash script that stops at its first failure, and returns its output. */
  shell(script: string, cwd = this.root): Promise<string> {
    return this.outputOf(["bash", "-euo", "pipefail", "-c", `cd "$0"\n${script}`, cwd], this.root);
  }

  async close(): Promise<void> {
    // A program that waits on a mount cannot end before that mount's process has, so all are signalled first.
    for (const program of this.programs) program.signal("SIGKILL");
    for (const mountPoint of mountsBelow(this.root).reverse()) {
      // Ends a daemon, which is not a child of this process, and clears a dead mount.
      await this.mfs("unmount", mountPoint, "--force", "--timeout", "0");
      if (mountsBelow(mountPoint).length > 0)
        spawnSync(IS_ROOT ? "umount" : "fusermount3", [IS_ROOT ? "-fl" : "-uz", mountPoint]);
    }
    await Promise.all(this.programs.map(({ ended }) => ended));
    if (mountsBelow(this.root).length > 0) throw new Error(`still mounted: ${mountsBelow(this.root)}`);
    rmSync(this.root, { recursive: true, force: true, maxRetries: 5 });
  }

  private async outputOf(command: readonly string[], cwd: string): Promise<string> {
    const { code, stdout, stderr } = await this.start(command, cwd).ended;
    if (code !== 0) throw new Error(`${command.join(" ")} exited with ${code}: ${stderr}${stdout}`);
    return stdout;
  }
}
