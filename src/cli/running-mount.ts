import { mkdirSync } from "node:fs";
import type { Client } from "../cachemgr/client.js";
import { changedKeys, parseConfig } from "../cachemgr/config.js";
import { DEFAULT_SETTINGS, type Settings } from "../cachemgr/settings.js";
import type { Dashboard } from "../dashboard/door.js";
import { History } from "../dashboard/history.js";
import type { Playground } from "../dashboard/mount-site.js";
import type { Site } from "../dashboard/site.js";
import { type Mount, mountFileSystem, prepareMountPoint } from "../fuse/index.js";
import type { Recording } from "../lab/traces/record/index.js";
import { connect } from "../library/connecting.js";
import { resolvePath } from "../library/paths.js";
import type { LinkSpec } from "../platform/link/spec.js";
import type { Platform } from "../platform/platform.js";
import { hasCode } from "../platform/system-error.js";
import { SetupError } from "../protocol/errors.js";
import type { PriorityTable } from "../protocol/priorities.js";
import { answerAdmin, isChange } from "./admin/requests.js";
import { answerAhead } from "./ahead-requests.js";
import { ControlListener, type Controlled } from "./control/listener.js";
import type { Progress, Request, Results } from "./control/messages.js";
import type { DashboardChoice } from "./dashboard-links.js";
import { metricsTokenIn, openChosen } from "./dashboards.js";
import { drain } from "./drain.js";
import { freeKilledMount } from "./killed-mount.js";
import { allMounts, checkPlaces, type MountLocation, sourceOf } from "./locate.js";
import type { Step } from "./progress.js";

/** All that a mount needs, as plain data. Its paths are canonical. */
export interface MountPlan extends MountLocation {
  readonly url: string;
  readonly settings: Settings;
  /** Where the settings came from, for `mfs reload`: the file's absolute path, and what flags put over it. */
  readonly configPath?: string;
  readonly overrides?: Partial<Settings>;
  readonly link?: LinkSpec;
  readonly deviceName?: string;
  readonly allowOther?: boolean;
  readonly readOnly?: boolean;
  readonly noExec?: boolean;
  readonly recordPath?: string;
  readonly dashboard?: DashboardChoice;
}

const CHANGES: readonly Request["command"][] = ["settle", "share", "makeGroup", "removeGroup", "discard"];

/** Makes the mount point if it is missing, and clears a dead mount from it. */
export async function claimMountPoint(mountPoint: string): Promise<void> {
  const earlier = allMounts().findLast((mount) => mount.mountPoint === mountPoint);
  if (earlier) await freeKilledMount(earlier);
  try {
    mkdirSync(mountPoint, { recursive: true });
  } catch (error) {
    // Something is there, perhaps a dead mount: the next step says what, or clears it.
    if (!hasCode(error, "EEXIST", "ENOTCONN", "ECONNABORTED")) throw error;
  }
  await prepareMountPoint(mountPoint);
}

/** A client, its mount, its control socket and its dashboard, from start to end. However the mount goes, the client is then closed. */
export class RunningMount implements Controlled {
  /** Resolves when the cache is free and every command has had its answer. */
  readonly ended: Promise<Results["unmount"]>;
  private readonly closed: Promise<Results["unmount"]>;
  private readonly listener = new ControlListener(this);
  /** Ends what commands are waiting for. */
  private readonly stopping = new AbortController();
  /** What an `unmount` command does between the mount's end and the client's. */
  private farewell: Promise<unknown> = Promise.resolve();
  private lastProgress?: Progress;
  private configuration: Pick<MountPlan, "settings" | "configPath">;
  /** What the dashboard has put in place of the configuration's table. */
  private editedPriorities?: PriorityTable;
  private readonly history: History;
  private readonly metricsToken?: string;

  private constructor(
    private readonly platform: Platform,
    private readonly plan: MountPlan,
    private readonly client: Client,
    private readonly mount: Promise<Mount>,
    private readonly recording: Recording | undefined,
    readonly dashboard: Dashboard | undefined,
  ) {
    this.configuration = plan;
    this.history = new History(platform.clock, client.monitor);
    if (!dashboard) this.history.close();
    this.metricsToken = metricsTokenIn(plan.cacheDirectory, plan.dashboard, platform.logger);
    this.closed = mount
      .then(({ ended }) => ended)
      .then(
        () => this.close(),
        (error: unknown) => this.close().then(() => Promise.reject(error)),
      );
    this.ended = this.closed.finally(() => this.listener.finished());
    this.ended.catch(() => {});
  }

  /** `interrupted` ends the wait for a server that does not answer. The process must then exit. */
  static async start(
    platform: Platform,
    plan: MountPlan,
    interrupted: Promise<void>,
    playground: Playground = { neighbours: [] },
  ): Promise<RunningMount> {
    // The port comes first, so that one in use stops the start before it has changed anything.
    const dashboard = await openChosen(plan.dashboard, platform.logger, async () => (await starting).site(playground));
    const starting: Promise<RunningMount> = RunningMount.assemble(platform, plan, interrupted, dashboard);
    starting.catch(() => dashboard?.close());
    return starting;
  }

  private static async assemble(
    platform: Platform,
    plan: MountPlan,
    interrupted: Promise<void>,
    dashboard: Dashboard | undefined,
  ): Promise<RunningMount> {
    const { mountPoint, cacheDirectory, allowOther, readOnly, noExec } = plan;
    checkPlaces(plan);
    await claimMountPoint(mountPoint);
    const recording =
      plan.recordPath === undefined
        ? undefined
        : await (await import("../lab/traces/record/index.js")).startRecording(plan.recordPath, platform);
    const files = await Promise.race([connect(plan.url, { ...plan, platform }), interrupted]);
    if (!files) throw new SetupError(`interrupted before ${mountPoint} was mounted; run the command again`);
    const { client } = files;
    const options = {
      mountPoint,
      source: sourceOf(cacheDirectory),
      allowOther,
      readOnly,
      noExec,
      logger: platform.logger,
    };
    // Commands find a mount in the mount table, so the socket must answer before the mount is listed there.
    const mounting: Promise<Mount> = Promise.resolve()
      .then(() => running.listener.listen(cacheDirectory))
      .then(() => mountFileSystem(recording?.watch(client.fs) ?? client.fs, options));
    const running: RunningMount = new RunningMount(platform, plan, client, mounting, recording, dashboard);
    await mounting.catch(() => running.ended);
    return running;
  }

  /** Unmounts even if it is in use, having sent for at most `timeoutMs`. */
  async stop(timeoutMs = 0): Promise<Results["unmount"]> {
    if (timeoutMs === 0) this.stopping.abort();
    await this.unmount(true, timeoutMs, this.stopping.signal);
    return this.ended;
  }

  progress(): Progress {
    const { monitor } = this.client;
    return this.lastProgress ?? { link: monitor.traffic().link, backlog: monitor.backlog() };
  }

  async handle(
    request: Request,
    hangUp: AbortSignal,
    report: (step: Step) => void,
  ): Promise<Results[Request["command"]]> {
    const { client } = this;
    if (this.plan.readOnly && (request.command === "admin" ? isChange(request) : CHANGES.includes(request.command)))
      throw new SetupError(`${this.plan.mountPoint} is mounted read-only; do that through a mount that may write`);
    switch (request.command) {
      case "status": {
        const { monitor } = client;
        const dashboard = request.withToken ? this.dashboard?.link : this.dashboard?.address;
        return {
          ...client.status(),
          backlog: monitor.backlog(),
          measurements: monitor.measurements(),
          dashboard,
          pid: process.pid,
        };
      }
      case "sync": {
        const { refused } = await this.untilStopped(hangUp, (signal) => client.sync(signal));
        return { refused, openForWriting: client.status().openForWriting };
      }
      case "unmount":
        return this.unmount(request.force, request.timeoutMs, AbortSignal.any([hangUp, this.stopping.signal]));
      case "configPath":
        return this.configuration.configPath ?? null;
      case "reload":
        return this.untilStopped(hangUp, async () =>
          this.reload(request.path, Buffer.from(request.contents, "base64")),
        );
      case "discard":
        return client.discard();
      case "admin":
        return this.untilStopped(hangUp, (signal) => answerAdmin(client.admin, request, { signal, report }));
      case "conflicts":
        return this.untilStopped(hangUp, () => client.conflicts());
      case "settle":
        return this.untilStopped(hangUp, () => client.settle(request.id, request.keep).then(() => null));
      case "share":
        return this.untilStopped(hangUp, async () => {
          const { node } = await resolvePath(client.fs, { uid: 0, gid: 0 }, `/${request.path}`, false);
          if (!node) throw new SetupError(`${request.path} does not exist in ${this.plan.mountPoint}; check the path`);
          return { changed: await client.share(node.id, request.status, true) };
        });
      default:
        return this.untilStopped(hangUp, () => answerAhead(client, request));
    }
  }

  private get settings(): Settings {
    const { settings } = this.configuration;
    return { ...settings, priorities: this.editedPriorities ?? settings.priorities };
  }

  private async site(playground: Playground): Promise<{ site: Site; metricsToken?: string }> {
    const site = (await import("../dashboard/mount-site.js")).mountSite({
      ...playground,
      mountPoint: this.plan.mountPoint,
      isReadOnly: this.plan.readOnly ?? false,
      client: this.client,
      history: this.history,
      priorities: () => ({ current: this.settings.priorities, loaded: this.configuration.settings.priorities }),
      setPriorities: (table) => {
        this.editedPriorities = table;
        this.client.configure(this.settings);
      },
    });
    return { site, metricsToken: this.metricsToken };
  }

  private reload(configPath: string, contents: Buffer): Results["reload"] {
    const written = parseConfig(contents, configPath);
    const settings = { ...written, ...this.plan.overrides };
    const changed = changedKeys(this.settings, settings);
    this.client.configure(settings);
    this.configuration = { settings, configPath };
    this.editedPriorities = undefined;
    // A file that leaves a key out asks for nothing that could be overridden.
    const asked = changedKeys(DEFAULT_SETTINGS, written);
    return { changed, overridden: changedKeys(written, settings).filter((key) => asked.includes(key)) };
  }

  /** A command's work, which must not outlast the command or the mount. */
  private untilStopped<T>(hangUp: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const cancel = new AbortController();
    const causes = [hangUp, this.stopping.signal];
    return new Promise<T>((resolve, reject) => {
      const giveUp = (): void => {
        reject(
          new SetupError(`${this.plan.mountPoint} was unmounted before this had finished; mount it and try again`),
        );
        cancel.abort();
      };
      if (causes.some(({ aborted }) => aborted)) return giveUp();
      for (const cause of causes) cause.addEventListener("abort", giveUp, { signal: cancel.signal });
      work(cancel.signal).then(resolve, reject);
    }).finally(() => cancel.abort());
  }

  /** The kernel comes first: a busy mount is refused at once, and no new writes prolong the sending. */
  private async unmount(lazy: boolean, timeoutMs: number, signal: AbortSignal): Promise<Results["unmount"]> {
    const mount = await this.mount;
    const leaving = mount.unmount({ lazy }).then(async () => {
      if (!signal.aborted) await drain(this.client, this.platform.clock, timeoutMs, signal);
    });
    this.farewell = Promise.allSettled([this.farewell, leaving]);
    await leaving;
    return this.closed;
  }

  private async close(): Promise<Results["unmount"]> {
    await this.farewell;
    this.stopping.abort();
    this.listener.stopListening();
    this.dashboard?.close();
    this.history.close();
    const { unsent, refused } = this.client.status();
    this.lastProgress = this.progress();
    await Promise.all([this.client.close(), this.recording?.close()]);
    return { unsent, refused };
  }
}
