/** What the kernel has counted for a process or a host. */
import { readFileSync } from "node:fs";
import type { Host } from "../../dist/lab/tc/index.js";
import { inNamespace } from "../../dist/lab/tc/system.js";

/** `USER_HZ`, which is the same on every architecture that Node.js runs on. */
const TICKS_PER_SECOND = 100;

/** `VmHWM`. */
export function peakBytesOf(pid: number): number {
  return Number(/^VmHWM:\s*(\d+) kB/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"))?.[1]) * 1024;
}

/** Of all its threads, in user and kernel mode. */
export function cpuSecondsOf(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  const [user, kernel] = stat
    .slice(stat.lastIndexOf(")") + 2)
    .split(" ")
    .slice(11);
  return (Number(user) + Number(kernel)) / TICKS_PER_SECOND;
}

/** Whole frames, on every device but loopback. */
export function trafficOf(host: Host): { received: number; sent: number } {
  const table = inNamespace(host.namespace, () => readFileSync("/proc/thread-self/net/dev", "latin1"));
  const traffic = { received: 0, sent: 0 };
  for (const line of table.trim().split("\n").slice(2)) {
    const [device, ...counts] = line.trim().split(/[:\s]+/);
    if (device === "lo") continue;
    traffic.received += Number(counts[0]);
    traffic.sent += Number(counts[8]);
  }
  return traffic;
}
