/** Making and removing named network namespaces. */
import { existsSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { codeOf, SetupError } from "../../protocol/errors.js";
import { changeNamespaces } from "./iproute.js";
import { inNamespace, NAMESPACES } from "./system.js";

/** How long a program has to end by itself, as a mount does by unmounting. */
const GRACE_MS = 10_000;
const POLL_MS = 20;
const NO_IPV6 = "ipv6/conf/default/disable_ipv6";

/** Switches on a setting under `/proc/sys/net`, which shows the namespace of the thread that looks. */
export function enable(namespace: string, setting: string): void {
  try {
    inNamespace(namespace, () => writeFileSync(`/proc/sys/net/${setting}`, "1"));
  } catch (error) {
    throw new SetupError(
      `cannot set net/${setting} in ${namespace} (${codeOf(error)}); a container needs --privileged`,
    );
  }
}

/** Their devices will have no IPv6, whose announcements would use the link. */
export async function addNamespaces(names: readonly string[]): Promise<void> {
  await changeNamespaces("add", names);
  if (existsSync(`/proc/sys/net/${NO_IPV6}`)) for (const name of names) enable(name, NO_IPV6);
}

/** Undefined for what has gone. */
function identityOf(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path);
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

function processesIn(names: readonly string[]): number[] {
  const wanted = new Set(names.map((name) => identityOf(`${NAMESPACES}/${name}`)));
  wanted.delete(undefined);
  wanted.delete(identityOf("/proc/self/ns/net"));
  return readdirSync("/proc")
    .filter((pid) => /^\d+$/.test(pid) && wanted.has(identityOf(`/proc/${pid}/ns/net`)))
    .map(Number);
}

/** Ends every program in these namespaces, daemons too. */
export async function endProcesses(names: readonly string[]): Promise<void> {
  for (const signal of ["SIGTERM", "SIGKILL"] as const) {
    const told = new Set<number>();
    const deadlineMs = performance.now() + GRACE_MS;
    while (performance.now() < deadlineMs) {
      const pids = processesIn(names);
      if (pids.length === 0) return;
      for (const pid of pids.filter((pid) => !told.has(pid))) {
        told.add(pid);
        try {
          process.kill(pid, signal);
        } catch {
          // It has ended meanwhile.
        }
      }
      await setTimeout(POLL_MS);
    }
  }
}

export async function removeNamespaces(isChosen: (name: string) => boolean): Promise<void> {
  const chosen = (): string[] => (existsSync(NAMESPACES) ? readdirSync(NAMESPACES) : []).filter(isChosen);
  const names = chosen();
  if (names.length === 0) return;
  await endProcesses(names);
  await changeNamespaces("delete", names).catch((error: unknown) => {
    // Another run may have removed the same leftovers.
    if (chosen().length > 0) throw error;
  });
}
