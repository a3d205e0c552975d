import type { AccessReport } from "../../cachemgr/admin/access-lists.js";
import type { MountLocation } from "../locate.js";
import { columns, plural } from "../output.js";
import { askAdmin, type Common, outerPath, place, tell } from "./asking.js";

function describe(mount: MountLocation, { directory, entries, user, rights }: AccessReport): string[] {
  const rows = entries.map(({ who, allowed, denied }) => [`  ${who}`, allowed || "-", denied && `denied ${denied}`]);
  return [
    `Access to ${outerPath(mount, directory)}:`,
    ...(rows.length > 0 ? columns(rows) : ["  nobody"]),
    `You (${user}) have ${rights || "no rights"}.`,
  ];
}

export async function list(path: string, options: Common): Promise<void> {
  const mount = place(path);
  const report = await askAdmin(mount, "access", "list", { path: mount.inner });
  tell(options, report, ...describe(mount, report));
}

export async function set(
  path: string,
  who: string,
  rights: string,
  options: Common & { readonly deny?: boolean; readonly only?: boolean; readonly recursive?: boolean },
): Promise<void> {
  const { deny, only, recursive } = options;
  const mount = place(path);
  const counts = await askAdmin(mount, "access", "set", { path: mount.inner, who, rights, deny, only, recursive });
  const report = await askAdmin(mount, "access", "list", { path: mount.inner });
  const spared = counts.denied > 0 ? `, and left ${counts.denied} that you may not administer` : "";
  const summary = recursive ? [`Changed ${plural(counts.changed, "folder")}${spared}.`] : [];
  tell(options, { ...report, ...counts }, ...describe(mount, report), ...summary);
}
