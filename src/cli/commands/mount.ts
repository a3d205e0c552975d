import { fork } from "node:child_process";
import { closeSync, mkdirSync, openSync, renameSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { SetupError } from "../../protocol/errors.js";
import { parseInvitation } from "../../protocol/invitation.js";
import type { DaemonReport } from "../daemon.js";
import { defaultCacheDirectory } from "../directories.js";
import { readLink, readSettings } from "../inputs.js";
import { canonicalPath, checkPlaces } from "../locate.js";
import { print, shellQuote } from "../output.js";
import type { MountPlan } from "../running-mount.js";

/** A longer log is set aside when a daemon starts. */
const MAX_KEPT_LOG_BYTES = 4 * 1024 * 1024;

interface Options {
  readonly cacheDir?: string;
  readonly cacheSize?: string;
  readonly config?: string;
  readonly link?: string;
  readonly daemon?: boolean;
  readonly allowOther?: boolean;
  readonly readOnly?: boolean;
  readonly record?: string;
}

/** Resolves when the mount is ready. */
function startDaemon(plan: MountPlan): Promise<void> {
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
    daemon.once("message", ({ error }: DaemonReport) =>
      error === undefined ? resolve() : reject(new SetupError(error)),
    );
    daemon.send(plan);
  });
}

export async function run(url: string, directory: string, options: Options): Promise<void> {
  parseInvitation(url);
  const settings = readSettings(options);
  const plan: MountPlan = {
    url,
    mountPoint: canonicalPath(directory),
    cacheDirectory: canonicalPath(options.cacheDir ?? defaultCacheDirectory(url)),
    settings,
    configPath: options.config === undefined ? undefined : resolve(options.config),
    overrides: options.cacheSize === undefined ? {} : { cacheBytes: settings.cacheBytes },
    link: options.link === undefined ? undefined : readLink(options.link),
    allowOther: options.allowOther,
    readOnly: options.readOnly,
    recordPath: options.record === undefined ? undefined : canonicalPath(options.record),
  };
  checkPlaces(plan);
  const announce = (): void => print(`Mounted ${plan.mountPoint}. To stop: mfs unmount ${shellQuote(plan.mountPoint)}`);
  if (options.daemon) await startDaemon(plan).then(announce);
  else await (await import("../serve-mount.js")).serveMount(plan, announce);
}
