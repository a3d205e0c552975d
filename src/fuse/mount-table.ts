import { readFileSync } from "node:fs";

export const SUBTYPE = "mfs";
export const FILE_SYSTEM_TYPE = `fuse.${SUBTYPE}`;

export interface MountInfo {
  readonly mountPoint: string;
  readonly source: string;
}

function unescaped(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8)));
}

export function parseMounts(mountinfo: string): MountInfo[] {
  return mountinfo.split("\n").flatMap((line) => {
    const fields = line.split(" ");
    // A varying number of optional fields ends with a hyphen.
    const [type, source = ""] = fields.slice(fields.indexOf("-", 6) + 1);
    return type === FILE_SYSTEM_TYPE ? [{ mountPoint: unescaped(fields[4] ?? ""), source: unescaped(source) }] : [];
  });
}

/** The MFS mounts that this process can see, dead ones included. Touches none of them. */
export function listMounts(): MountInfo[] {
  return parseMounts(readFileSync("/proc/self/mountinfo", "utf8"));
}
