/** MFS as a user runs it: `mfs server` and `mfs mount`, each in a process of its own. */
import { ask } from "../../dist/cli/control/ask.js";
import { describeRefusals } from "../../dist/cli/reports.js";
import type { Child } from "../../dist/lab/child.js";
import type { Host } from "../../dist/lab/tc/index.js";
import { invite } from "../../dist/library/serving.js";
import { DEFAULT_PORT } from "../../dist/protocol/invitation.js";
import { MFS } from "../machine.js";
import type { Chores } from "./chores.js";
import type { Daemon } from "./daemon.js";
import { type Mounted, startChores } from "./mounted.js";
import type { Rig } from "./rig.js";
import { cpuSecondsOf, peakBytesOf } from "./usage.js";

/** A command that can be stopped and started again. */
class MfsProcess {
  private daemon: Daemon | undefined;
  private earlierPeakBytes = 0;

  constructor(
    protected readonly rig: Rig,
    readonly host: Host,
    private readonly parameters: readonly string[],
    private readonly saysWhenReady: string,
  ) {}

  async start(): Promise<this> {
    const daemon = this.rig.start(this.host, process.execPath, [MFS, ...this.parameters]);
    this.daemon = daemon;
    await daemon.ready(() => daemon.said.includes(this.saysWhenReady));
    return this;
  }

  async stop(): Promise<void> {
    const { daemon } = this;
    this.earlierPeakBytes = this.peakBytes();
    this.daemon = undefined;
    await daemon?.stop();
  }

  /** Over all its runs. */
  peakBytes(): number {
    return Math.max(this.earlierPeakBytes, this.currentPeakBytes());
  }

  currentPeakBytes(): number {
    return this.daemon ? peakBytesOf(this.daemon.pid) : 0;
  }

  /** Of the current run. */
  cpuSeconds(): number {
    return this.daemon ? cpuSecondsOf(this.daemon.pid) : 0;
  }
}

export class MfsMount extends MfsProcess implements Mounted {
  constructor(
    rig: Rig,
    host: Host,
    readonly chores: Child<Chores>,
    readonly path: string,
    readonly cacheDirectory: string,
    parameters: readonly string[],
  ) {
    super(rig, host, ["mount", ...parameters, path, "--cache-dir", cacheDirectory], "Mounted");
  }

  /** As `mfs sync`, without the time that a command takes to start. */
  async commit(): Promise<void> {
    const { refused } = await ask({ mountPoint: this.path, cacheDirectory: this.cacheDirectory }, { command: "sync" });
    if (refused.length > 0) throw new Error(describeRefusals(refused));
  }
}

export class MfsServer extends MfsProcess {
  private users = 0;

  constructor(
    rig: Rig,
    private readonly dataDirectory: string = rig.folder("server"),
  ) {
    const listen = `${rig.far.address}:${DEFAULT_PORT}`;
    super(rig, rig.far, ["server", "--data", dataDirectory, "--listen", listen], "listening");
  }

  invite(admin = false): Promise<string> {
    return invite(`user${this.users++}`, { dataDirectory: this.dataDirectory, admin });
  }

  /** A new client, with an empty cache. */
  async mount(link?: string, options: readonly string[] = [], admin = false): Promise<MfsMount> {
    const { rig } = this;
    const host = await rig.host(link);
    const [chores, url] = await Promise.all([startChores(rig, host), this.invite(admin)]);
    return new MfsMount(rig, host, chores, rig.mountPoint(), rig.folder("cache"), [url, ...options]).start();
  }
}
