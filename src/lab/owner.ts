/** What a run makes is named after its process, so that a later run can remove what a killed one left. */
import { randomBytes } from "node:crypto";
import { codeOf } from "../protocol/errors.js";

export function ownedName(): string {
  return `mfs-lab-${process.pid}-${randomBytes(4).toString("hex")}`;
}

/** Whether `name` is an `ownedName`, perhaps with a suffix, of a process that has gone. */
export function isOrphaned(name: string): boolean {
  const pid = /^mfs-lab-([1-9]\d{0,6})-[0-9a-f]{8}(-|$)/.exec(name)?.[1];
  try {
    if (pid !== undefined) process.kill(Number(pid), 0);
    return false;
  } catch (error) {
    return codeOf(error) === "ESRCH";
  }
}
