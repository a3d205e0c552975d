import { spawnSync } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { describe } from "vitest";
import { describeMounted } from "./cluster.js";

function whyNoNamespaces(): string | undefined {
  if (process.geteuid?.() !== 0) return "they need root";
  if (process.env.CI) return undefined;
  const trial = spawnSync("unshare", ["--net", "tc", "qdisc", "show"]);
  return trial.status === 0 && existsSync("/dev/net/tun") ? undefined : "they need tc, namespaces and TUN devices";
}

/** Tests that shape links with tc. Without root they are skipped, with the reason. */
export function describeShaped(name: string, body: () => void): void {
  const reason = whyNoNamespaces();
  if (reason === undefined) describeMounted(name, body);
  else {
    console.warn(`Skipping "${name}": ${reason}`);
    describe.skip(`${name} (${reason})`, body);
  }
}

/** The namespaces of a process's topologies. */
export function namespacesOf(pid: number | string): string[] {
  return (existsSync("/run/netns") ? readdirSync("/run/netns") : []).filter((name) =>
    name.startsWith(`mfs-lab-${pid}-`),
  );
}
