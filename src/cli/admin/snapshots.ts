import { formatBytes } from "../../platform/units.js";
import { columns, plural } from "../output.js";
import { askAdmin, type Common, outerPath, place, tell, warnOfOmissions } from "./asking.js";

function describeDaily(count: number): string {
  return count === 0
    ? "No daily snapshots are taken."
    : `One is taken each day that the volume has changed, and the last ${count} are kept.`;
}

export async function list(path: string, options: Common): Promise<void> {
  const at = place(path);
  const found = await askAdmin(at, "snapshots", "list", { path: at.inner });
  const rows = found.snapshots.map(({ name, timeMs, bytes }) => [
    `  ${name}`,
    `${new Date(timeMs).toISOString().slice(0, 19)}Z`,
    formatBytes(bytes),
  ]);
  const heading = `${outerPath(at, found.directory)} has ${plural(rows.length, "snapshot")}${rows.length > 0 ? ":" : "."}`;
  tell(options, found, heading, ...columns(rows), describeDaily(found.keepDaily));
}

export async function create(path: string, name: string, options: Common): Promise<void> {
  const at = place(path);
  const made = await askAdmin(at, "snapshots", "create", { path: at.inner, name });
  tell(options, made, `The snapshot is at ${outerPath(at, made.path)}.`);
  warnOfOmissions(made);
}

export async function remove(path: string, name: string, options: Common): Promise<void> {
  const at = place(path);
  await askAdmin(at, "snapshots", "remove", { path: at.inner, name });
  tell(options, { name }, `The snapshot ${name} is removed.`);
}

export async function keep(path: string, count: number, options: Common): Promise<void> {
  const at = place(path);
  await askAdmin(at, "snapshots", "keepDaily", { path: at.inner, count });
  tell(options, { keepDaily: count }, describeDaily(count));
}
