import { formatBytes } from "../../platform/units.js";
import type { VolumeReport } from "../../protocol/administration.js";
import { SetupError } from "../../protocol/errors.js";
import type { MountLocation } from "../locate.js";
import { columns } from "../output.js";
import { anyMount, askAdmin, type Common, outerPath, place, tell } from "./asking.js";

function rowOf(mount: MountLocation, volume: VolumeReport): string[] {
  const { name, path, files, usedBytes = 0, quotaBytes, snapshots, server = "", releases } = volume;
  const where = path === undefined ? "(not attached)" : outerPath(mount, path);
  if (releases) return [name, where, "", `read-only: ${releases.at(-1)}`, "", "", "any"];
  return [
    name,
    where,
    String(files),
    formatBytes(usedBytes),
    quotaBytes === undefined ? "none" : formatBytes(quotaBytes),
    String(snapshots),
    server,
  ];
}

export async function list(options: Common): Promise<void> {
  const mount = anyMount(options);
  const found = await askAdmin(mount, "volumes", "list");
  const rows = [
    ["VOLUME", "PATH", "FILES", "USED", "QUOTA", "SNAPSHOTS", "SERVER"],
    ...found.volumes.map((volume) => rowOf(mount, volume)),
  ];
  const notes = found.volumes
    .filter(({ restoring }) => restoring !== undefined)
    .map(({ name }) => `A restore of ${name} has not finished. If it has stopped, run the same "mfs restore" again.`);
  if (found.servers.length === 0) tell(options, found, ...columns(rows.map((row) => row.slice(0, -1))), ...notes);
  else tell(options, found, ...columns(rows), `Servers: ${found.servers.join(", ")}`, ...notes);
}

export async function create(
  name: string,
  path: string | undefined,
  options: Common & { readonly server?: string },
): Promise<void> {
  const at = path === undefined ? undefined : place(path);
  await askAdmin(at ?? anyMount(options), "volumes", "create", { name, path: at?.inner, server: options.server });
  const outcome = at
    ? `is at ${path}, with the access list of the folder around it.`
    : 'is made. "mfs volume attach" gives it a path.';
  tell(options, { name, path: at?.inner }, `The volume ${name} ${outcome}`);
}

export async function attach(name: string, path: string, options: Common): Promise<void> {
  const at = place(path);
  await askAdmin(at, "volumes", "attach", { name, path: at.inner });
  tell(options, { name, path: at.inner }, `The volume ${name} is at ${path}.`);
}

export async function detach(path: string, options: Common): Promise<void> {
  const at = place(path);
  await askAdmin(at, "volumes", "detach", { path: at.inner });
  tell(options, { path: at.inner }, `The volume at ${path} is detached, and keeps its files.`);
}

export async function rename(name: string, to: string, options: Common): Promise<void> {
  await askAdmin(anyMount(options), "volumes", "rename", { name, to });
  tell(options, { name: to }, `The volume ${name} is now called ${to}. Its path is as it was.`);
}

export async function remove(name: string, options: Common & { readonly force?: boolean }): Promise<void> {
  await askAdmin(anyMount(options), "volumes", "remove", { name, force: options.force });
  tell(options, { name }, `The volume ${name} is removed.`);
}

export async function move(name: string, server: string, options: Common): Promise<void> {
  await askAdmin(anyMount(options), "volumes", "move", { name, server });
  tell(options, { name, server }, `The volume ${name} is served by ${server}.`);
}

export async function release(
  path: string,
  snapshot: string,
  to: string,
  options: Common & { readonly name?: string },
): Promise<void> {
  const [from, at] = [place(path), place(to)];
  if (from.mountPoint !== at.mountPoint)
    throw new SetupError(`${path} and ${to} are in different mounts; give both in one`);
  await askAdmin(at, "volumes", "release", { path: from.inner, snapshot, to: at.inner, name: options.name });
  tell(options, { path: at.inner, snapshot }, `${to} shows the snapshot ${snapshot}, read-only.`);
}

export async function rollBack(path: string, options: Common): Promise<void> {
  const at = place(path);
  const { label } = await askAdmin(at, "volumes", "rollBack", { path: at.inner });
  tell(options, { path: at.inner, release: label }, `${path} shows ${label} again.`);
}

export async function quota(path: string, size: number | "none" | undefined, options: Common): Promise<void> {
  const bytes = size === "none" ? null : size;
  const at = place(path);
  const report = await askAdmin(at, "volumes", "quota", { path: at.inner, bytes });
  const limit =
    report.quotaBytes === undefined ? ", and has no quota" : ` of its quota of ${formatBytes(report.quotaBytes)}`;
  tell(options, report, `The volume at ${outerPath(at, report.volume)} uses ${formatBytes(report.usedBytes)}${limit}.`);
}
