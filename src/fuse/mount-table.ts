import { readFileSync } from "node:fs";

export const SUBTYPE = "mfs";
export const FILE_SYSTEM_TYPE = `fuse.${SUBTYPE}`;
/** The source of the lab's mounts and of trial ones. They have no control socket, so commands leave them out. */
export const UNLISTED_SOURCE = "mfs-lab";

export interface MountInfo {
  readonly mountPoint: string;
  readonly source: string;
  /** The kernel's number for its FUSE connection, which is its minor device number. */
  readonly connection: number;
}

function unescaped(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}

export function parseMounts(mountinfo: string): MountInfo[] {
  return mountinfo.split("\n").flatMap((line) => {
    const fields = line.split(" ");
    // A varying number of optional fields ends with a hyphen.
    const [type, source = ""] = fields.slice(fields.indexOf("-", 6) + 1);
    if (type !== FILE_SYSTEM_TYPE) return [];
    const connection = Number(fields[2]?.split(":")[1]);
    return [{ mountPoint: unescaped(fields[4] ?? ""), source: unescaped(source), connection }];
  });
}

/** The MFS mounts that this process can see, dead ones included. Touches none of them. */
export function listMounts(): MountInfo[] {
  return parseMounts(readFileSync("/proc/self/mountinfo", "utf8"));
}
