import { availableParallelism } from "node:os";
import { join } from "node:path";
import type { Settings } from "../../cachemgr/index.js";
import { RealClock } from "../../platform/real/clock.js";
import { SimulatedProcess } from "../../platform/simulated/process.js";
import { unlessAborted } from "../abort.js";
import { Child } from "../child.js";
import type { Topology } from "../tc/index.js";
import { specOf } from "./controls.js";
import { DiskFolder } from "./disk-folder.js";
import { diskThreads } from "./disk-threads.js";
import type { HostApi, Hosted } from "./host.js";
import type { Station, Testbed, TestbedOptions } from "./testbed.js";
import { abortMounts, makeWorkspace, removeWorkspace } from "./workspace.js";

/** Clients beyond this many share processes, which makes a hundred of them cheap. */
const MAX_CLIENT_PROCESSES = Math.max(4, availableParallelism());
/** The clients of a process sync their caches on libuv's threads. */
const HOST_ENVIRONMENT = { UV_THREADPOOL_SIZE: "32" };
const SPARE_DISK_THREADS = 3;

/** A real server and real mounts, in helper processes. Once it is closed, a workload stands still, as a simulated one does. */
class MountedTestbed implements Testbed {
  /** Real time, whose timers can all be cancelled. */
  readonly clock = new SimulatedProcess(new RealClock());
  /** Aborted if a helper dies. */
  readonly broken = new AbortController();
  private readonly children: Child<HostApi>[] = [];
  private readonly folders: DiskFolder[] = [];
  private readonly clientHosts: Child<HostApi>[] = [];
  private readonly serverHost: Child<HostApi>;

  constructor(
    private readonly workspace: string,
    private readonly seed: number,
    /** Without one, each link is emulated inside its client. */
    private readonly topology: Topology | undefined,
  ) {
    this.serverHost = this.spawn("the lab's server");
    void topology?.ended.then((error) => this.broken.abort(error));
  }

  start(): Promise<void> {
    return this.serverHost.call("serve", join(this.workspace, "server"), this.topology?.far);
  }

  station(name: string, options: { link?: string; settings?: Settings } = {}): Promise<Station> {
    return this.whileOpen(async () => {
      const link = specOf(options.link);
      const id = this.folders.length;
      const mountPoint = join(this.workspace, `mount-${id}`);
      const folder = new DiskFolder(mountPoint);
      this.folders.push(folder);
      const host = this.clientHosts[id % MAX_CLIENT_PROCESSES] ?? this.spawn("one of the lab's clients");
      this.clientHosts[id % MAX_CLIENT_PROCESSES] = host;
      const shaped = await this.topology?.addClient(link);
      const url = await this.serverHost.call("invite", name);
      const cacheDirectory = join(this.workspace, `cache-${id}`);
      const { settings } = options;
      const plan = { url, deviceName: name, mountPoint, cacheDirectory, settings, seed: this.seed + id };
      const wiring = shaped ? { place: shaped.host, link: undefined } : { place: undefined, link };
      await Promise.all([
        host.call("mount", id, { ...plan, ...wiring }),
        diskThreads.reserve(id + 1 + SPARE_DISK_THREADS),
      ]);
      const control =
        <Name extends keyof Hosted>(action: Name) =>
        (...parameters: Parameters<Hosted[Name]>): ReturnType<Hosted[Name]> =>
          this.whileOpen(() => host.call("control", id, action, parameters)) as ReturnType<Hosted[Name]>;
      return {
        folder,
        sync: control("sync"),
        status: control("status"),
        configure: control("configure"),
        share: control("share"),
        makeGroup: control("makeGroup"),
        reshape: (next) => this.whileOpen(async () => (shaped?.reshape ?? control("reshape"))(specOf(next))),
        close: control("close"),
      };
    });
  }

  /** Nothing in the workspace is worth keeping, so its processes are killed. */
  async close(): Promise<void> {
    this.clock.kill();
    const abandoned = this.folders.map((folder) => folder.abandon());
    for (const child of this.children) child.kill();
    await abortMounts(this.workspace);
    await Promise.all([...abandoned, ...this.children.map(({ ended }) => ended)]);
  }

  private spawn(what: string): Child<HostApi> {
    const child = new Child<HostApi>("testbed/host.js", what, { parameters: [this.workspace], env: HOST_ENVIRONMENT });
    this.children.push(child);
    void child.ended.then((error) => this.broken.abort(error));
    return child;
  }

  private whileOpen<T>(work: () => Promise<T>): Promise<T> {
    const never = new Promise<never>(() => {});
    return this.clock.isAlive ? work().finally(() => (this.clock.isAlive ? undefined : never)) : never;
  }
}

export async function runMounted<T>(
  options: TestbedOptions,
  scenario: (testbed: Testbed) => Promise<T>,
  topology?: Topology,
): Promise<T> {
  const workspace = await makeWorkspace();
  const testbed = new MountedTestbed(workspace, options.seed, topology);
  try {
    const work = testbed.start().then(() => scenario(testbed));
    return await unlessAborted(unlessAborted(work, testbed.broken.signal), options.signal);
  } finally {
    await testbed.close();
    await removeWorkspace(workspace);
  }
}
