import { MAX_NAME_BYTES } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";

const MAX_EXTENSION_BYTES = 32;

/** `plan.dwg` becomes `plan.conflict-laptop-20240131-094500.dwg`, in UTC. Attempts after the first are numbered. */
export function conflictName(wanted: Name, deviceName: string, timeNs: bigint, attempt: number): Name {
  const time = new Date(Number(timeNs / 1_000_000n)).toISOString().slice(0, 19).replace(/[-:]/g, "").replace("T", "-");
  const dot = wanted.lastIndexOf(".");
  const split = dot > 0 && dot < wanted.length - 1 && wanted.length - dot <= MAX_EXTENSION_BYTES ? dot : wanted.length;
  const suffix = `.conflict-${deviceName}-${time}${attempt > 1 ? `-${attempt}` : ""}${wanted.slice(split)}`;
  return cut(wanted.slice(0, split), MAX_NAME_BYTES - suffix.length) + suffix;
}

/** At most `bytes` of a name, without splitting a UTF-8 sequence. */
function cut(name: Name, bytes: number): Name {
  let end = Math.min(name.length, bytes);
  while (end > bytes - 3 && (name.charCodeAt(end) & 0xc0) === 0x80) end--;
  return name.slice(0, end);
}
