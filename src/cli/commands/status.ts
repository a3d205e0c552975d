import { resolve } from "node:path";
import type { Availability } from "../../cachemgr/client.js";
import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import type { MountStatus } from "../control/messages.js";
import { describeError } from "../lifetime.js";
import { allMounts, locate, type MountLocation, type PathLocation } from "../locate.js";
import { type Line, print } from "../output.js";
import { withProgress } from "../progress.js";
import { describeAvailability, describeStatus } from "../reports.js";
import { watch as keepWatching } from "../watch.js";

const SILENCE_MS = 5000;
const COUNT_MS = 1000;

interface Offline {
  readonly path?: string;
  readonly availability?: Availability;
  readonly availabilityError?: string;
}

type Report = { readonly mountPoint: string } & Offline & (MountStatus | { readonly error: string });

async function reportOn(mount: MountLocation): Promise<Report> {
  const request = { command: "status", withToken: process.stdout.isTTY } as const;
  return { mountPoint: mount.mountPoint, ...(await ask(mount, request, { silenceMs: SILENCE_MS })) };
}

/** One mount that cannot answer does not hide the others. */
function reportOnAll(): Promise<Report[]> {
  return Promise.all(
    allMounts().map((mount) =>
      reportOn(mount).catch((error: unknown) => ({ mountPoint: mount.mountPoint, error: describeError(error) })),
    ),
  );
}

function describeOffline({ path, availability, availabilityError }: Offline): string[] {
  if (path === undefined) return [];
  if (availability) return describeAvailability(path, availability);
  return [`cannot tell whether /${path} is safe to take offline: ${availabilityError}`];
}

function describe(reports: readonly Report[]): Line[] {
  if (reports.length === 0) return ['Nothing is mounted. Start with "mfs mount" or "mfs try".'];
  return reports.flatMap((report, index) => [
    ...(index > 0 ? [""] : []),
    ...("error" in report
      ? [report.mountPoint, { text: `  ${report.error}`, tone: "bad" } as const]
      : describeStatus(report.mountPoint, report, describeOffline(report))),
  ]);
}

/** Counting a large tree, or finding a path without the server, takes long. Only `--count` waits for that. */
async function availabilityOf(mount: PathLocation, isPatient: boolean): Promise<Offline> {
  const signal = isPatient ? undefined : AbortSignal.timeout(COUNT_MS);
  const path = mount.inner;
  try {
    const availability = await withProgress((show) => {
      const onProgress = isPatient ? (): void => show(`counting what is cached of /${path}`) : undefined;
      return ask(mount, { command: "availability", path }, { signal, onProgress });
    });
    return { path, availability };
  } catch (error) {
    const availabilityError = signal?.aborted ? "that takes a while; add --count to wait for it" : describeError(error);
    return { path, availabilityError };
  }
}

export async function run(
  path: string | undefined,
  { watch, json, count, data }: { watch?: boolean; json?: boolean; count?: boolean; data?: string },
): Promise<void> {
  if (data !== undefined && path !== undefined)
    throw new SetupError("that is a mount and a server; give a path or --data");
  const server = data === undefined ? undefined : resolve(data);
  const mount = path === undefined ? undefined : locate(path);
  let offline: Offline | undefined;
  process.chdir("/");
  const look = async (): Promise<Line[]> => {
    if (server) return (await import("../server-status.js")).reportOnServer(server, json ?? false);
    // A watch does not start a slow count again and again.
    if (mount && (!offline || offline.availability || count)) offline = await availabilityOf(mount, count ?? false);
    const reports = mount ? [{ ...(await reportOn(mount)), ...offline }] : await reportOnAll();
    return json ? [JSON.stringify(mount ? reports[0] : reports)] : describe(reports);
  };
  if (watch) await keepWatching(look, json ?? false);
  else print(...(await look()));
}
