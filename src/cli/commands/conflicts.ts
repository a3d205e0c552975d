import { join } from "node:path";
import type { ConflictReport } from "../../cachemgr/client.js";
import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { describeError } from "../lifetime.js";
import { allMounts, isWithin, locate, type MountLocation } from "../locate.js";
import { listSome, print, printJson, warn } from "../output.js";
import { describeConflict } from "../reports.js";

type Side = "copy" | "original" | "both";

/** With full paths. */
async function conflictsIn(mount: MountLocation): Promise<ConflictReport[]> {
  return (await ask(mount, { command: "conflicts" })).map((conflict) => ({
    ...conflict,
    path: join(mount.mountPoint, conflict.path),
    original: conflict.original === undefined ? undefined : join(mount.mountPoint, conflict.original),
  }));
}

async function conflictsAt(path: string): Promise<ConflictReport[]> {
  const mount = locate(path);
  const wanted = join(mount.mountPoint, mount.inner);
  return (await conflictsIn(mount)).filter(
    (conflict) => isWithin(conflict.path, wanted) || conflict.original === wanted,
  );
}

async function conflictsEverywhere(): Promise<ConflictReport[]> {
  const passOver = (error: unknown): ConflictReport[] => {
    warn(describeError(error));
    process.exitCode = 1;
    return [];
  };
  return (await Promise.all(allMounts().map((mount) => conflictsIn(mount).catch(passOver)))).flat();
}

/** `path` names the marked file, or the original if that has a single copy. */
async function settle(path: string, keep: Side): Promise<ConflictReport> {
  const mount = locate(path);
  const wanted = join(mount.mountPoint, mount.inner);
  const conflicts = await conflictsIn(mount);
  const marked = conflicts.filter((conflict) => conflict.path === wanted);
  const matches = marked.length > 0 ? marked : conflicts.filter((conflict) => conflict.original === wanted);
  const [conflict] = matches;
  if (!conflict) throw new SetupError(`${path} has no conflict; give one of the paths that "mfs conflicts" lists`);
  if (matches.length > 1) {
    throw new SetupError(`${path} has several conflicts; name one of ${listSome(matches.map((match) => match.path))}`);
  }
  if (conflict.original === undefined && keep !== "both") {
    throw new SetupError(`${path} is not a conflict copy; look at it, then clear its mark with --keep both`);
  }
  await ask(mount, { command: "settle", id: conflict.id, keep });
  return conflict;
}

export async function run(path: string | undefined, { keep, json }: { keep?: Side; json?: boolean }): Promise<void> {
  if (keep !== undefined) {
    if (path === undefined) throw new SetupError('--keep needs a path; give one that "mfs conflicts" lists');
    const conflict = await settle(path, keep);
    if (json) printJson({ ...conflict, kept: keep });
    else print(`Settled ${conflict.path}, keeping ${keep === "both" ? keep : `the ${keep}`}.`);
    return;
  }
  const conflicts = await (path === undefined ? conflictsEverywhere() : conflictsAt(path));
  if (json) return printJson(conflicts);
  for (const conflict of conflicts) print(describeConflict(conflict));
  print(conflicts.length === 0 ? "No conflicts." : "Settle each with: mfs conflicts PATH --keep copy|original|both");
}
