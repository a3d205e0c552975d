/** The hosts, processes, mounts and scratch folder of one measurement, which are all removed however it ends. */
import { mkdirSync } from "node:fs";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { unlessAborted } from "../../dist/lab/abort.js";
import { builtScript, Child } from "../../dist/lab/child.js";
import { type Host, Topology } from "../../dist/lab/tc/index.js";
import { inNamespace } from "../../dist/lab/tc/system.js";
import { specOf } from "../../dist/lab/testbed/controls.js";
import { makeWorkspace, removeWorkspace } from "../../dist/lab/testbed/workspace.js";
import { Daemon } from "./daemon.js";

export class Rig {
  /** What has shaped its links. */
  readonly shapers = new Set<string>();
  /** Aborted when a process dies, and at the end. */
  private readonly over = new AbortController();
  private readonly closers: (() => unknown)[] = [];
  private readonly mountPoints: string[] = [];
  private folders = 0;

  private constructor(
    private readonly workspace: string,
    private readonly topology: Topology,
  ) {
    this.watch(topology.ended);
  }

  /** Returns the error that ended `work`, if any. Throws if it is interrupted, or if this machine cannot make a rig. */
  static async run(
    signal: AbortSignal,
    limitSeconds: number,
    work: (rig: Rig) => Promise<void>,
  ): Promise<Error | undefined> {
    signal.throwIfAborted();
    const workspace = await makeWorkspace();
    try {
      const rig = new Rig(workspace, await Topology.build());
      const timer = setTimeout(() => rig.over.abort(new Error(`not done in ${limitSeconds} s`)), limitSeconds * 1000);
      const outcome = unlessAborted(work(rig), rig.over.signal).then(
        () => undefined,
        (error: unknown) => (error instanceof Error ? error : new Error(String(error))),
      );
      return await unlessAborted(outcome, signal).finally(() => {
        clearTimeout(timer);
        return rig.close();
      });
    } finally {
      await removeWorkspace(workspace);
    }
  }

  /** The server's host. */
  get far(): Host {
    return this.topology.far;
  }

  /** A client's host, behind a link or on a plain wire. */
  async host(link?: string): Promise<Host> {
    const { host, method } = await this.topology.addClient(specOf(link));
    if (link !== undefined) this.shapers.add(method());
    return host;
  }

  /** A new, empty folder. */
  folder(kind: string): string {
    this.over.signal.throwIfAborted();
    const path = join(this.workspace, `${kind}-${this.folders++}`);
    mkdirSync(path);
    return path;
  }

  mountPoint(): string {
    const path = this.folder("mount");
    this.mountPoints.push(path);
    return path;
  }

  start(host: Host, file: string, parameters: readonly string[]): Daemon {
    this.over.signal.throwIfAborted();
    const daemon = new Daemon(host, file, parameters);
    this.onClose(() => daemon.stop("SIGKILL"));
    this.watch(daemon.ended);
    return daemon;
  }

  /** One of our scripts, which answers calls. */
  helper<Api extends Record<keyof Api, (...parameters: never[]) => unknown>>(host: Host, script: URL): Child<Api> {
    this.over.signal.throwIfAborted();
    const path = relative(fileURLToPath(builtScript("")), fileURLToPath(script));
    const child = inNamespace(host.namespace, () => new Child<Api>(path, "a helper", { parameters: [] }));
    this.onClose(() => {
      child.kill();
      return child.ended;
    });
    return child;
  }

  onClose(action: () => unknown): void {
    this.closers.push(action);
  }

  private watch(ended: Promise<Error | undefined>): void {
    void ended.then((error) => error && this.over.abort(error));
  }

  /** Nothing is worth keeping, so processes are killed. That fails every call which still waits on a mount. */
  private async close(): Promise<void> {
    this.over.abort(new Error("the measurement has ended"));
    await Promise.all(this.closers.map((action) => action()));
    await this.topology.close();
    // Some of them are not mounted.
    if (this.mountPoints.length > 0) await execa("umount", ["--lazy", "-c", ...this.mountPoints], { reject: false });
  }
}
