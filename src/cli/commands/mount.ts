import { fork } from "node:child_process";
import { closeSync, mkdirSync, openSync, readdirSync, renameSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { DEFAULT_SETTINGS } from "../../cachemgr/settings.js";
import { messageOf, SetupError } from "../../protocol/errors.js";
import type { DaemonReport } from "../daemon.js";
import { type DashboardChoice, describeDashboard } from "../dashboard-links.js";
import { defaultConfigPath } from "../directories.js";
import { canonicalPath, checkPlaces, isWithin, mountOf } from "../locate.js";
import { print, shellQuote, warn } from "../output.js";
import {
  checkNameIsFree,
  freeNameFor,
  type Remembered,
  remember,
  rememberedDirectory,
  serverNamedBy,
} from "../remembered.js";
import type { MountPlan } from "../running-mount.js";

/** A longer log is set aside when a daemon starts. */
const MAX_KEPT_LOG_BYTES = 4 * 1024 * 1024;

export interface MountOptions {
  readonly name?: string;
  readonly cacheDir?: string;
  readonly cacheSize?: string;
  readonly config?: string;
  readonly link?: string;
  readonly daemon?: boolean;
  readonly allowOther?: boolean;
  readonly readOnly?: boolean;
  readonly noExec?: boolean;
  readonly record?: string;
  readonly quiet?: boolean;
  readonly dashboard?: DashboardChoice;
}

/** Resolves when the mount is ready, with its dashboard's link. */
function startDaemon(plan: MountPlan): Promise<string | undefined> {
  mkdirSync(plan.cacheDirectory, { recursive: true, mode: 0o700 });
  const logPath = join(plan.cacheDirectory, "mount.log");
  if ((statSync(logPath, { throwIfNoEntry: false })?.size ?? 0) > MAX_KEPT_LOG_BYTES)
    renameSync(logPath, `${logPath}.1`);
  const log = openSync(logPath, "a", 0o600);
  // The plan holds the token, so it goes over the channel and not on a command line that every user can read.
  const daemon = fork(process.argv[1] ?? "", ["daemon", plan.mountPoint], {
    cwd: "/",
    detached: true,
    stdio: ["ignore", log, log, "ipc"],
    serialization: "advanced",
  });
  closeSync(log);
  return new Promise((resolve, reject) => {
    const stopped = (): void => reject(new SetupError(`the mount's process stopped as it started; see ${logPath}`));
    daemon.on("error", stopped).on("disconnect", stopped);
    daemon.once("message", ({ error, dashboard }: DaemonReport) =>
      error === undefined ? resolve(dashboard) : reject(new SetupError(error)),
    );
    daemon.send(plan);
  });
}

type Inputs = Pick<MountPlan, "settings" | "configPath" | "overrides" | "link">;

async function readInputs({ config = defaultConfigPath(), cacheSize, link }: MountOptions): Promise<Inputs> {
  // The parent of a daemon is spared loading the parsers.
  if ((config ?? cacheSize ?? link) === undefined) return { settings: DEFAULT_SETTINGS };
  const { readLink, readSettings } = await import("../inputs.js");
  const settings = readSettings({ config, cacheSize });
  return {
    settings,
    configPath: config === undefined ? undefined : resolve(config),
    overrides: cacheSize === undefined ? {} : { cacheBytes: settings.cacheBytes },
    link: link === undefined ? undefined : readLink(link),
  };
}

/** Whoever chooses a cache's place, as scripts do, is not given a name unasked. */
function nameFor({ url, mountPoint }: MountPlan, known: string | undefined, options: MountOptions): string | undefined {
  const name = options.name ?? (options.cacheDir === undefined ? (known ?? freeNameFor(mountPoint)) : undefined);
  if (name === undefined) return undefined;
  checkNameIsFree(name, url);
  if (isWithin(canonicalPath(rememberedDirectory()), mountPoint))
    throw new SetupError(`a mount on ${mountPoint} would hide ${rememberedDirectory()}; choose an empty directory`);
  return name;
}

/** Returns whether it is remembered. A mount that works does not fail for want of that. */
function tryToRemember(server: Remembered): boolean {
  try {
    remember(server);
    return true;
  } catch (error) {
    warn(`cannot remember this server (${messageOf(error)}); keep its URL to mount it again`);
    return false;
  }
}

/** Files that a mount covers look lost. What is in a mount, perhaps a dead one, is not touched. */
function wouldHideFiles(mountPoint: string): boolean {
  try {
    return mountOf(mountPoint) === undefined && readdirSync(mountPoint).length > 0;
  } catch {
    return false;
  }
}

export async function mount(server: string, directory: string | undefined, options: MountOptions): Promise<void> {
  const known = serverNamedBy(server);
  const place = directory ?? known.mountPoint;
  if (place === undefined) {
    process.exitCode = 2;
    throw new SetupError("a new URL needs a mount point; name a directory after it, such as ~/work");
  }
  const plan: MountPlan = {
    url: known.url,
    mountPoint: canonicalPath(place),
    cacheDirectory: canonicalPath(options.cacheDir ?? known.cacheDirectory),
    ...(await readInputs(options)),
    allowOther: options.allowOther,
    readOnly: options.readOnly,
    dashboard: options.dashboard,
    noExec: options.noExec,
    recordPath: options.record === undefined ? undefined : canonicalPath(options.record),
  };
  checkPlaces(plan);
  const name = nameFor(plan, known.name, options);
  const hidesFiles = wouldHideFiles(plan.mountPoint);
  const announce = (dashboard?: string): void => {
    const isRemembered = name !== undefined && tryToRemember({ ...plan, name });
    if (hidesFiles) warn(`the mount hides the files that were in ${plan.mountPoint}; they are back when you unmount`);
    if (options.quiet) return;
    print(`Mounted ${plan.mountPoint}. To stop: mfs unmount ${shellQuote(plan.mountPoint)}`);
    if (isRemembered && name !== server) print(`To mount it again, offline too: mfs mount ${name} --daemon`);
    if (dashboard) print(`Dashboard: ${describeDashboard(dashboard, plan.mountPoint)}`);
  };
  if (options.daemon) await startDaemon(plan).then(announce);
  else await (await import("../serve-mount.js")).serveMount(plan, announce);
}
