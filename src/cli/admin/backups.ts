import { resolve } from "node:path";
import type { Totals } from "../../cachemgr/dump/job.js";
import { migrate as migrateData } from "../../library/serving.js";
import { formatBytes } from "../../platform/units.js";
import { SetupError } from "../../protocol/errors.js";
import { isWithin, type MountLocation } from "../locate.js";
import { plural, shellQuote } from "../output.js";
import { withProgress } from "../progress.js";
import { askAdmin, type Common, place, realPath, tell, warnOfOmissions } from "./asking.js";

/** The mount's own process reads and writes the dump, and would wait for itself. */
function dumpPath(path: string, { mountPoint }: MountLocation): string {
  const real = realPath(path);
  if (isWithin(real, mountPoint)) throw new SetupError(`${path} is in the mount; keep dumps outside it`);
  return real;
}

function describe({ files, directories, bytes }: Totals): string {
  return `${plural(files, "file")} in ${plural(directories, "folder")}, ${formatBytes(bytes)}`;
}

export async function backUp(path: string, file: string, options: Common & { readonly since?: string }): Promise<void> {
  const at = place(path);
  const since = options.since === undefined ? undefined : dumpPath(options.since, at);
  const totals = await askAdmin(at, "backups", "backUp", { path: at.inner, file: dumpPath(file, at), since });
  const kind = since === undefined ? "a full dump" : `a dump that adds to ${options.since}`;
  tell(options, totals, `${file} is ${kind}, of ${formatBytes(totals.fileBytes)}. The volume has ${describe(totals)}.`);
  warnOfOmissions(totals);
}

export async function restore(paths: readonly string[], options: Common & { readonly name?: string }): Promise<void> {
  const [dumps, path = ""] = [paths.slice(0, -1), paths.at(-1)];
  if (dumps.length === 0)
    throw new SetupError('give one or more dumps, and then where to restore them; see "mfs restore --help"');
  const at = place(path);
  const files = dumps.map((dump) => dumpPath(dump, at));
  const totals = await askAdmin(at, "backups", "restore", { files, path: at.inner, name: options.name });
  tell(options, totals, `Restored ${describe(totals)}, at ${path}.`);
}

export async function migrate(
  options: Common & { readonly data: string; readonly meta: string; readonly chunks: string },
): Promise<void> {
  const dataDirectory = resolve(options.data);
  const copied = await withProgress((report) => migrateData({ ...options, dataDirectory, report }));
  tell(
    options,
    copied,
    `Copied ${plural(copied.volumes, "volume")}: ${plural(copied.rows, "row")} of metadata and ${formatBytes(copied.bytes)} of contents.`,
    `"mfs server --data ${shellQuote(dataDirectory)}" now uses those stores. Its meta.db, packs and key are no longer needed.`,
  );
}
