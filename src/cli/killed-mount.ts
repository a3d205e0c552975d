/**
 * A mount's process can outlive `kill -9`. A thread that is notifying the kernel may be waiting, beyond the reach of
 * signals, for a lock whose holder waits for that same process. The thread keeps all descriptors open, so the mount hangs
 * rather than fails, and the cache stays locked. Only aborting the kernel's connection ends that.
 */
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { isWithin, type MountLocation } from "./locate.js";

const EXIT_MS = 5000;
const POLL_MS = 10;

/** Processes come and go, and other users' are closed to us. */
function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

function isZombie(pid: string): boolean {
  return /^State:\s*Z/m.test(attempt(() => readFileSync(`/proc/${pid}/status`, "latin1")) ?? "");
}

/** Whether any thread of a process has both the FUSE device and a file of this cache open. */
function serves(pid: string, cacheDirectory: string): boolean {
  return (attempt(() => readdirSync(`/proc/${pid}/task`)) ?? []).some((thread) => {
    const descriptors = `/proc/${pid}/task/${thread}/fd`;
    const paths = (attempt(() => readdirSync(descriptors)) ?? []).map(
      (fd) => attempt(() => readlinkSync(`${descriptors}/${fd}`)) ?? "",
    );
    return paths.includes("/dev/fuse") && paths.some((path) => isWithin(path, cacheDirectory));
  });
}

/** Lets the process of a mount finish dying, if it was killed and has not. Returns whether that was so. */
export async function freeKilledMount({ mountPoint, cacheDirectory }: MountLocation): Promise<boolean> {
  const pid = readdirSync("/proc").find((name) => /^\d+$/.test(name) && isZombie(name) && serves(name, cacheDirectory));
  if (pid === undefined) return false;
  await (await import("../fuse/mounting.js")).abortConnection(mountPoint);
  for (let waitedMs = 0; waitedMs < EXIT_MS && serves(pid, cacheDirectory); waitedMs += POLL_MS)
    await setTimeout(POLL_MS);
  return true;
}
