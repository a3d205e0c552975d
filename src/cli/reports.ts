/** What a mount reports, in words. */
import type {
  Availability,
  ClientStatus,
  ConflictReport,
  PinStatus,
  RefusedUpdate,
  ServerUse,
} from "../cachemgr/client.js";
import { formatBytes } from "../platform/units.js";
import { UPDATE_BYTES } from "../protocol/limits.js";
import type { MountStatus, Progress, Results } from "./control/messages.js";
import { describeDashboard } from "./dashboard-links.js";
import type { MountLocation } from "./locate.js";
import { describeDuration, describeUnsent, type Line, listSome, plural, type Tone } from "./output.js";
import { Countdown, type ShowProgress } from "./progress.js";

const MAX_LISTED = 10;

/** Whether the server answers, and has its stores. */
export function isWorking(link: ClientStatus["link"]): boolean {
  return link.state === "connected" && link.problem === undefined;
}

export function describeLink(link: ClientStatus["link"]): string {
  if (link.state === "silent") return "the server has stopped answering";
  if (link.state === "disconnected") return `not connected${link.problem ? ` (${link.problem})` : ""}`;
  if (link.problem) return `connected, but ${link.problem}`;
  const rates = `up ${formatBytes(link.upBytesPerSecond)}/s, down ${formatBytes(link.downBytesPerSecond)}/s`;
  return `connected, ${rates}, round trip ${link.roundTripMs.toFixed(link.roundTripMs < 10 ? 1 : 0)} ms`;
}

export function describeProgress({ link, backlog }: Progress): string {
  const pace = isWorking(link) ? ` at ${formatBytes(link.upBytesPerSecond)}/s` : `; ${describeLink(link)}`;
  return `${describeUnsent(backlog)} to send${pace}`;
}

function bytesToSend({ backlog }: Progress): number {
  return backlog.bytes + backlog.updates * UPDATE_BYTES;
}

/** Shows a mount's progress as that of sending all that it has. */
export function showingUpload(show: ShowProgress): (progress: Progress) => void {
  const countdown = new Countdown();
  return (progress) => show(countdown.step(describeProgress(progress), bytesToSend(progress)));
}

export function describeRefusals(refused: readonly RefusedUpdate[]): string {
  return `the server refused ${listSome(refused.map(({ path, message }) => `${path} (${message})`))}`;
}

export function describeConflict({ path, kind, deviceName, time, original }: ConflictReport): string {
  return `${path}: ${kind} by ${deviceName} at ${time}${original === undefined ? "" : `, a copy of ${original}`}`;
}

export function describeFarewell({ mountPoint, cacheDirectory }: MountLocation, left: Results["unmount"]): string[] {
  const { unsent, refused } = left;
  if (unsent.updates === 0 && refused.length === 0) return [`Unmounted ${mountPoint}. The server has everything.`];
  return [
    `Unmounted ${mountPoint}.`,
    ...(unsent.updates > 0 ? [`Not sent yet: ${describeUnsent(unsent)}.`] : []),
    ...(refused.length > 0 ? [`Not stored: ${describeRefusals(refused)}.`] : []),
    `The cache ${cacheDirectory} keeps them. Mount it again to send them, or copy them out with "mfs rescue".`,
  ];
}

export function describeMissing({ missingFiles, missingBytes, problem }: PinStatus): string {
  const state =
    missingFiles > 0 ? `${plural(missingFiles, "file")} (${formatBytes(missingBytes)}) to fetch` : "to be checked";
  return problem === undefined ? state : `${state}, but ${problem}`;
}

/** Whether a path is safe to take offline, and what to do if not. */
export function describeAvailability(inner: string, found: Availability): string[] {
  const { files, bytes, cachedFiles, cachedBytes, unlistedDirectories, isPinned } = found;
  if (found.isComplete)
    return [
      `/${inner} is safe to take offline: ${plural(files, "file")} (${formatBytes(bytes)}) in the cache`,
      ...(found.unconfirmed > 0 ? ["the server may have newer versions, which it has not been asked about"] : []),
      isPinned ? "it is pinned, and kept current" : 'it may be evicted or go out of date, unless you "mfs pin" it',
    ];
  const lacks = [
    ...(cachedFiles < files
      ? [`${files - cachedFiles} of ${plural(files, "file")} (${formatBytes(bytes - cachedBytes)})`]
      : []),
    ...(unlistedDirectories > 0 ? [`the listings of ${plural(unlistedDirectories, "folder")}`] : []),
  ];
  return [
    `/${inner} is not safe to take offline: the cache lacks ${lacks.join(" and ") || "it"}`,
    isPinned ? "it is pinned, so the rest is fetched when it can be" : '"mfs pin" fetches it and keeps it',
  ];
}

export function field(label: string, values: readonly string[]): string[] {
  const shown = values.slice(0, MAX_LISTED);
  if (values.length > shown.length) shown.push(`and ${values.length - shown.length} more`);
  return shown.map((value, index) => `  ${(index === 0 ? label : "").padEnd(13)}${value}`);
}

function queueTable(queues: ClientStatus["queues"]): string[] {
  const rows = queues.map(({ level, updates, unsentBytes, sentBytes, receivedBytes }) => [
    level,
    String(updates),
    ...[unsentBytes, sentBytes, receivedBytes].map(formatBytes),
  ]);
  return [["priority", "updates", "unsent", "sent", "received"], ...rows].map(
    ([level = "", ...cells]) => level.padEnd(11) + cells.map((cell) => cell.padStart(10)).join(""),
  );
}

function toned(tone: Tone, lines: readonly string[]): Line[] {
  return lines.map((text) => ({ text, tone }));
}

function describeBacklog(status: MountStatus): string {
  const { unsent, backlog, link, refused } = status;
  if (unsent.updates === 0) return "nothing";
  const waiting = `${describeUnsent(backlog)}, the oldest for ${describeDuration(unsent.oldestAgeMs)}`;
  if (!isWorking(link) || link.upBytesPerSecond === 0 || refused.length > 0) return waiting;
  const leftMs = Math.max(1000, (1000 * bytesToSend(status)) / link.upBytesPerSecond);
  return `${waiting}, about ${describeDuration(leftMs)} to go`;
}

function describeUse({ address, volumes, isSilent }: ServerUse): string {
  if (volumes === 0) return `${address}, not in use`;
  return `${address}, for ${plural(volumes, "volume")}${isSilent ? ", and silent" : ""}`;
}

function describeServers({ server, servers, user, deviceName }: MountStatus): string[] {
  if (servers.length === 0) return field("server", [`${server}, as ${user} on ${deviceName}`]);
  const uses = servers.toSorted((a, b) => b.volumes - a.volumes).map(describeUse);
  return [...field("user", [`${user} on ${deviceName}`]), ...field("servers", uses)];
}

export function describeStatus(mountPoint: string, status: MountStatus, offline: readonly string[] = []): Line[] {
  // A mount that an older release started reports none.
  const { link, unsent, cache, conflicts, backfills = [] } = status;
  return [
    mountPoint,
    ...describeServers(status),
    ...toned(isWorking(link) ? "good" : "warning", field("link", [describeLink(link)])),
    ...toned(unsent.updates === 0 ? "good" : "warning", field("unsent", [describeBacklog(status)])),
    ...field("still open", status.openForWriting),
    ...toned(
      "bad",
      field(
        "refused",
        status.refused.map(({ path, message }) => `${path}: ${message}`),
      ),
    ),
    ...field(
      "outstanding",
      status.outstanding.map(({ path, writer }) => `${path}: ${writer} has a newer version`),
    ),
    ...field("cache", [`${formatBytes(cache.usedBytes)} of ${formatBytes(cache.limitBytes)} in ${cache.directory}`]),
    ...field(
      "pins",
      status.pins.map((pin) => `/${pin.path}: ${pin.isCurrent ? "all in the cache" : describeMissing(pin)}`),
    ),
    ...field(
      "backfill",
      backfills.map(
        ({ path, missingBytes }) =>
          `${path || "a deleted file"}: ${formatBytes(missingBytes)} are not in the cache yet`,
      ),
    ),
    ...field("offline", offline),
    ...field("conflicts", [
      conflicts.length === 0 ? "none" : `${plural(conflicts.length, "conflict")}: see "mfs conflicts"`,
    ]),
    ...toned("warning", field("", conflicts.map(describeConflict))),
    ...field("queues", queueTable(status.queues)),
    ...field("dashboard", status.dashboard ? [describeDashboard(status.dashboard, mountPoint)] : []),
  ];
}
