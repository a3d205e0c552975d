/** `mount.mfs`, which mount(8) runs for a line of fstab. It is this program under another name. */
import { execFileSync } from "node:child_process";
import { basename, isAbsolute } from "node:path";
import { didYouMean } from "../platform/spelling.js";
import { SetupError } from "../protocol/errors.js";
import { parseDashboard } from "./arguments.js";
import { Command } from "./command.js";
import { type MountOptions, mount } from "./commands/mount.js";
import { allMounts, canonicalPath } from "./locate.js";
import { serverNamedBy } from "./remembered.js";

/** The exit status of mount(8) for a mount that fails. For a mistake in its use, it is 1. */
const MOUNT_FAILED = 32;

type Options = MountOptions & { readonly setuid?: string };

const FLAGS: ReadonlyMap<string, Options> = new Map([
  ["ro", { readOnly: true }],
  ["rw", { readOnly: false }],
  ["exec", { noExec: false }],
  ["noexec", { noExec: true }],
  ["allow_other", { allowOther: true }],
]);
const VALUES: ReadonlyMap<string, keyof Options> = new Map([
  ["cache-dir", "cacheDir"],
  ["cache-size", "cacheSize"],
  ["config", "config"],
  ["link", "link"],
  ["dashboard", "dashboard"],
  ["setuid", "setuid"],
]);
/** Meant for mount(8) or systemd, or true of every MFS mount. */
const IGNORED =
  /^(defaults|(no)?auto|nofail|_netdev|(no)?users?|owner|group|comment|x-.*|async|nosuid|nodev|no(dir)?atime|relatime)$/i;

/** A value that has commas is in double quotes. `sloppy` passes over unknown options. */
export function parseMountOptions(list: string, sloppy: boolean): Options {
  let options: Options = {};
  for (const item of list.match(/(?:"[^"]*"|[^,])+/g) ?? []) {
    const [, key = "", value] = /^([^=]*)(?:=(.*))?$/s.exec(item) ?? [];
    const field = VALUES.get(key);
    if (field && !value) throw new SetupError(`the mount option ${key} has no value; write ${key}=VALUE`);
    if (field === "dashboard") options = { ...options, dashboard: parseDashboard(value ?? "") };
    else if (field) options = { ...options, [field]: value?.replace(/^"(.*)"$/s, "$1") };
    else if (FLAGS.has(item)) options = { ...options, ...FLAGS.get(item) };
    else if (!IGNORED.test(key) && !sloppy) {
      const known = [...FLAGS.keys(), ...VALUES.keys()];
      const cause = `unknown mount option ${JSON.stringify(item)}${didYouMean(key, known)}`;
      throw new SetupError(`${cause}; the options are ${known.join(", ")}`);
    }
  }
  return options;
}

/** Gives up root for good. Names, caches and settings are then that user's. */
function becomeUser(user: string): void {
  let entry: string[];
  try {
    entry = execFileSync("getent", ["passwd", "--", user], { encoding: "utf8" }).split(":");
  } catch {
    throw new SetupError(`there is no user ${JSON.stringify(user)}; check setuid=`);
  }
  const [name = "", , uid, gid, , home] = entry;
  if (process.geteuid?.() === Number(uid)) return;
  if (process.geteuid?.() !== 0) throw new SetupError("only root may use setuid=; mount as root, or leave it out");
  (process as unknown as { initgroups(user: string, group: number): void }).initgroups(name, Number(gid));
  process.setgid?.(Number(gid));
  process.setuid?.(Number(uid));
  for (const variable of Object.keys(process.env)) if (variable.startsWith("XDG_")) delete process.env[variable];
  Object.assign(process.env, { HOME: home, USER: name, LOGNAME: name });
}

async function run(source: string, directory: string, flags: Record<string, string | undefined>): Promise<void> {
  // mount(8) turns a name into a path if the working directory has a file of that name, such as the mount point.
  const server = isAbsolute(source) ? basename(source) : source;
  const { setuid, ...options } = parseMountOptions(flags.o ?? "", Boolean(flags.s));
  if (flags.N) throw new SetupError("-N is not supported; enter the namespace with nsenter, and mount there");
  process.exitCode = MOUNT_FAILED;
  if (setuid !== undefined) becomeUser(setuid);
  const cacheDirectory = canonicalPath(options.cacheDir ?? serverNamedBy(server).cacheDirectory);
  const mountPoint = canonicalPath(directory);
  // `mount -a` cannot tell that this line is mounted, since the mount table names the cache and not the server.
  const same = allMounts().find((one) => one.mountPoint === mountPoint && one.cacheDirectory === cacheDirectory);
  const isMounted = same !== undefined && !(await (await import("../fuse/mounting.js")).isDead(mountPoint));
  if (!flags.f && !isMounted) await mount(server, directory, { ...options, daemon: true, quiet: !flags.v });
  process.exitCode = 0;
}

export async function runMountHelper(argv: readonly string[]): Promise<void> {
  await new Command("mount.mfs")
    .description("mount an MFS server for mount(8)")
    .argument("<server>", "a remembered name, or a URL")
    .argument("<dir>", "the mount point")
    .option("-o <options>", [...FLAGS.keys(), ...[...VALUES.keys()].map((key) => `${key}=`)].join(", "))
    .option("-s", "pass over unknown options")
    .option("-f", "check the options and the name, and do not mount")
    .option("-v", "say what was mounted")
    .option("-n", "has no effect")
    .option("-t <type>", "has no effect")
    .option("-N <namespace>", "is refused")
    .example("mount -t mfs work /home/alice/work -o setuid=alice")
    .action(run)
    .parseAsync(argv);
}
