import { setTimeout } from "node:timers/promises";
import { ask } from "../control/ask.js";
import type { MountStatus } from "../control/messages.js";
import { describeError } from "../lifetime.js";
import { allMounts, locate, type MountLocation } from "../locate.js";
import { print, printJson } from "../output.js";
import { describeStatus } from "../reports.js";

const SILENCE_MS = 5000;
const WATCH_INTERVAL_MS = 1000;
const CLEAR_SCREEN = "\x1b[H\x1b[J";

type Report = { readonly mountPoint: string } & (MountStatus | { readonly error: string });

async function reportOn(mount: MountLocation): Promise<Report> {
  return { mountPoint: mount.mountPoint, ...(await ask(mount, { command: "status" }, { silenceMs: SILENCE_MS })) };
}

/** One mount that cannot answer does not hide the others. */
function reportOnAll(): Promise<Report[]> {
  return Promise.all(
    allMounts().map((mount) =>
      reportOn(mount).catch((error: unknown) => ({ mountPoint: mount.mountPoint, error: describeError(error) })),
    ),
  );
}

function describe(reports: readonly Report[]): string[] {
  if (reports.length === 0) return ['Nothing is mounted. Start with "mfs mount" or "mfs try".'];
  return reports.flatMap((report, index) => [
    ...(index > 0 ? [""] : []),
    ...("error" in report ? [report.mountPoint, `  ${report.error}`] : describeStatus(report.mountPoint, report)),
  ]);
}

export async function run(
  path: string | undefined,
  { watch, json }: { watch?: boolean; json?: boolean },
): Promise<void> {
  const mount = path === undefined ? undefined : locate(path);
  let hasReader = true;
  process.stdout.on("error", () => {
    hasReader = false;
  });
  process.chdir("/");
  while (hasReader) {
    const reports = mount ? [await reportOn(mount)] : await reportOnAll();
    if (watch && !json) process.stdout.write(process.stdout.isTTY ? CLEAR_SCREEN : "\n");
    if (json) printJson(mount ? reports[0] : reports);
    else print(...describe(reports));
    if (!watch) return;
    await setTimeout(WATCH_INTERVAL_MS);
  }
}
