import { realpathSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import type { Omissions } from "../../cachemgr/admin/desk.js";
import { SetupError } from "../../protocol/errors.js";
import { askWithProgress } from "../control/ask.js";
import { allMounts, locate, type MountLocation, mountOf, type PathLocation } from "../locate.js";
import { type Line, listSome, print, printJson, warn } from "../output.js";
import type { ArgumentOf, MethodOf, Part, ResultOf } from "./requests.js";

export interface Common {
  readonly json?: boolean;
  readonly mount?: string;
}

export function askAdmin<P extends Part, M extends MethodOf<P>>(
  mount: MountLocation,
  part: P,
  method: M,
  argument?: ArgumentOf<P, M>,
): Promise<ResultOf<P, M>> {
  return askWithProgress(mount, { command: "admin", part, method, argument }) as Promise<ResultOf<P, M>>;
}

/** With symbolic links resolved, as far as the path exists. */
export function realPath(path: string): string {
  const whole = resolve(path);
  try {
    return realpathSync.native(whole);
  } catch {
    return dirname(whole) === whole ? whole : join(realPath(dirname(whole)), basename(whole));
  }
}

export function place(path: string): PathLocation {
  return locate(realPath(path));
}

/** For a command that names no path: `--mount`, or the working directory's mount, or the only one. */
export function anyMount({ mount }: Common): MountLocation {
  if (mount !== undefined) return place(mount);
  const mounts = allMounts();
  const found = mountOf(".", mounts) ?? (mounts.length === 1 ? mounts[0] : undefined);
  if (found) return found;
  throw new SetupError(
    mounts.length === 0
      ? "administration goes through a mount, and there is none; mount an invitation that was made with --admin"
      : "there are several mounts; say which with --mount DIR",
  );
}

export function outerPath({ mountPoint }: MountLocation, inner: string): string {
  return join(mountPoint, inner);
}

export function tell({ json }: Common, value: unknown, ...lines: Line[]): void {
  if (json) printJson(value ?? {});
  else print(...lines);
}

export function warnOfOmissions({ refused }: Omissions): void {
  if (refused)
    warn(`it lacks this mount's changes to ${listSome(refused)}, which the server has refused; "mfs sync" says why`);
}
