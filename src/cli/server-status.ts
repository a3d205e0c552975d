/** Asks a running server about itself, through the dashboard whose link it has left in its data folder. */
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import type { ServerState } from "../dashboard/site.js";
import { hasCode } from "../platform/system-error.js";
import { formatBytes } from "../platform/units.js";
import { SetupError } from "../protocol/errors.js";
import type { ClientReport, ServerStatus, VolumeReport } from "../server/status.js";
import { describeDashboard, LINK_FILE, withoutToken } from "./dashboard-links.js";
import { describeDuration, type Line, plural } from "./output.js";
import { field } from "./reports.js";

const PATIENCE_MS = 10_000;

interface AskedServer {
  readonly dataDirectory: string;
  readonly link: string;
  readonly status: ServerStatus;
}

export async function askServer(data: string): Promise<AskedServer> {
  const dataDirectory = resolve(data);
  const absent = new SetupError(
    `no server answers for ${dataDirectory}; check the path, and that "mfs server" runs without --dashboard off`,
  );
  let link: string;
  try {
    link = readFileSync(join(dataDirectory, LINK_FILE), "utf8").trim();
  } catch (error) {
    throw hasCode(error, "ENOENT", "ENOTDIR") ? absent : error;
  }
  if (!/^http:\/\/127\.0\.0\.1:\d+\/\w+\/$/.test(link)) throw absent;
  const state = await fetch(`${link}state`, { signal: AbortSignal.timeout(PATIENCE_MS), redirect: "error" })
    .then((response) => response.json() as Promise<ServerState>)
    .catch(() => undefined);
  if (state?.kind !== "server") throw absent;
  return { dataDirectory, link, status: state.status };
}

function describeClient(client: ClientReport): string {
  const { deviceName, user, state, address, calls, solePromises, sharedPromises, pulls } = client;
  const counts = [plural(calls, "call"), plural(solePromises + sharedPromises, "promise"), plural(pulls, "pull")];
  return `${deviceName} (${user}): ${state}${address ? ` from ${address}` : ""}, ${counts.join(", ")}`;
}

function describeVolume({ name, files, usedBytes, quotaBytes, server }: VolumeReport): string {
  const quota = quotaBytes === undefined ? "" : ` of ${formatBytes(quotaBytes)}`;
  const facts = [
    `on ${server}`,
    ...(files === undefined ? [] : [plural(files, "file")]),
    ...(usedBytes === undefined ? [] : [formatBytes(usedBytes) + quota]),
  ];
  return `${name}: ${facts.join(", ")}`;
}

function describeServer({ dataDirectory, link, status }: AskedServer): Line[] {
  const { address, disk, clients, volumes, waits, measurements } = status;
  const presentFirst = clients.toSorted((a, b) => Number(!a.address) - Number(!b.address));
  return [
    dataDirectory,
    ...field("server", [`${address}, running for ${describeDuration(measurements.uptimeMs)}`]),
    ...field("disk", [`${formatBytes(disk.freeBytes)} free of ${formatBytes(disk.totalBytes)}`]),
    ...field("volumes", volumes.map(describeVolume)),
    ...field("clients", clients.length === 0 ? ["none"] : presentFirst.map(describeClient)),
    ...field(
      "waiting",
      waits.map(({ waiter, holder, what }) => `${waiter} for the ${what} of ${holder}`),
    ),
    ...field("dashboard", [describeDashboard(link, "--data", dataDirectory)]),
  ];
}

export async function reportOnServer(data: string, json: boolean): Promise<Line[]> {
  const asked = await askServer(data);
  const { dataDirectory, status, link } = asked;
  return json ? [JSON.stringify({ dataDirectory, ...status, dashboard: withoutToken(link) })] : describeServer(asked);
}
