/** The hardware and the software that figures were taken with. */
import { availableParallelism, cpus, loadavg, release, totalmem } from "node:os";
import { fileURLToPath } from "node:url";
import { execa } from "execa";
import { formatBytes } from "../dist/platform/units.js";

/** Pairs of a name and a value. */
export type Method = [string, string][];

export const MFS = fileURLToPath(new URL("../dist/cli/mfs.cjs", import.meta.url));

/** The version that a program prints after its own name, or nothing if it cannot be run. */
export async function versionOf(program: string, flag: string = "--version"): Promise<string | undefined> {
  const { all } = await execa(program, [flag], { reject: false, all: true });
  return new RegExp(`${program}\\D*(\\d[\\w.]*)`, "i").exec(all ?? "")?.[1];
}

export async function describeMachine(): Promise<Method> {
  const cwd = fileURLToPath(new URL(".", import.meta.url));
  const commit = await execa("git", ["describe", "--always", "--dirty"], { cwd, reject: false });
  const { stdout: version } = await execa(process.execPath, [MFS, "--version"]);
  return [
    ["Date", new Date().toISOString().slice(0, 10)],
    ["Hardware", `${availableParallelism()} cores of ${cpus()[0]?.model ?? "a CPU"}, ${formatBytes(totalmem())}`],
    ["Load before", (loadavg()[0] ?? 0).toFixed(2)],
    ["Software", `Linux ${release()}, Node.js ${process.versions.node}`],
    ["MFS", commit.failed ? version : `${version} (${commit.stdout})`],
  ];
}
