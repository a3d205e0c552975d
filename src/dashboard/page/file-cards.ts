/** The cards of a mount's page that only report. */
import type { PinStatus } from "../../cachemgr/client.js";
import type { IncomingFile, QueuedFile } from "../../cachemgr/monitor.js";
import { formatBytes } from "../../platform/units.js";
import { describeDuration, plural } from "../../platform/words.js";
import type { MountState, NamedWait } from "../site.js";
import { type Child, h } from "./dom.js";
import { bar, card, chip, empty, formatCount, formatMs, formatShare, levelTag, path } from "./parts.js";

const MAX_WAITS = 12;

const WANTS: Readonly<Record<NamedWait["what"], string>> = {
  attributes: "the attributes of ",
  names: "the names in ",
  contents: "the contents of ",
  lock: "a lock on ",
  server: "an answer",
};

function row(main: Child, notes: Child, figure: Child, progress?: Child): HTMLElement {
  return h(
    "li",
    {},
    h("div.grow", {}, h("div", {}, main), h("p.notes", {}, notes), progress),
    h("span.figure", {}, figure),
  );
}

function describeChange({ updates }: QueuedFile): string {
  if (updates.includes("remove")) return "deleted";
  if (updates.includes("create") || updates.includes("link")) return "new";
  if (updates.includes("store")) return "changed";
  return updates.includes("rename") ? "moved" : "attributes changed";
}

function outgoing(file: QueuedFile, refusal: string | undefined): HTMLElement {
  const { bytes, sentBytes, state } = file;
  const isUnderWay = sentBytes > 0;
  return row(
    path(file.path),
    [
      levelTag(file.level),
      h("span", {}, `${describeChange(file)} ${describeDuration(file.ageMs)} ago`),
      state === "sending" && !isUnderWay && h("span", {}, "sending"),
      state === "refused" && chip("bad", `Refused: ${refusal ?? "see the log"}`),
    ],
    isUnderWay ? `${formatBytes(sentBytes)} of ${formatBytes(bytes)}` : bytes > 0 && formatBytes(bytes),
    isUnderWay && bar(`Sent of ${file.path}`, sentBytes, bytes, file.level),
  );
}

function arriving({ path: name, bytes, receivedBytes, level }: IncomingFile): HTMLElement {
  return row(
    path(name),
    [levelTag(level), h("span", {}, "arriving")],
    `${formatBytes(receivedBytes)} of ${formatBytes(bytes)}`,
    bar(`Received of ${name}`, receivedBytes, bytes, level),
  );
}

export function queueCard({ status, work }: MountState): HTMLElement {
  const refusals = new Map(status.refused.map(({ path, message }) => [path, message]));
  const rows = [
    ...work.incoming.filter(({ isAhead }) => !isAhead).map(arriving),
    ...work.queue.map((file) => outgoing(file, refusals.get(file.path))),
    ...status.openForWriting.map((name) => row(path(name), "a program is still writing it", undefined)),
    ...work.incoming.filter(({ isAhead }) => isAhead).map(arriving),
  ];
  const { updates, bytes } = status.unsent;
  return card(
    "queue",
    "Files on their way",
    updates > 0 && `${plural(updates, "change")}, ${formatBytes(Math.max(0, bytes - work.sentBytes))} to send`,
    rows.length === 0
      ? empty("Nothing is being sent or fetched.")
      : h("ul.rows.long", { tabindex: 0, "aria-label": "Files on their way" }, rows),
    work.unlistedUpdates > 0 && h("p.faint", {}, `And ${formatCount(work.unlistedUpdates)} more changes after these.`),
  );
}

export function waitRow(waiter: string, awaited: string, what: Child, forMs?: number): HTMLElement {
  const who = [h("strong", {}, waiter), " waits for ", h("strong", {}, awaited)];
  return row(who, h("span", {}, what), forMs !== undefined && formatMs(forMs));
}

export function waitingCard({ status, work }: MountState): HTMLElement {
  // One program often has several reads of a file under way. The first is the oldest.
  const programs = work.programs.filter(
    (wait, index, all) =>
      all.findIndex((other) => other.program === wait.program && other.path === wait.path) === index,
  );
  const rows = [
    ...work.pulled.map((pull) => waitRow("A colleague", "this computer", ["to send ", path(pull.path)], pull.forMs)),
    ...programs.map((wait) =>
      waitRow(
        wait.program,
        wait.isWithColleague ? "a colleague" : "the server",
        ["to get ", WANTS[wait.what], wait.path !== undefined && path(wait.path)],
        wait.forMs,
      ),
    ),
    ...status.outstanding.map((file) =>
      waitRow("This computer", file.writer, ["who is out of reach, and may have a newer ", path(file.path)]),
    ),
  ];
  return card(
    "waiting",
    "Who is waiting on whom",
    rows.length > MAX_WAITS && `${MAX_WAITS} of ${rows.length}`,
    rows.length === 0 ? empty("Nobody is waiting.") : h("ul.rows", {}, rows.slice(0, MAX_WAITS)),
  );
}

function pinRow({ path: name, isCurrent, missingFiles, missingBytes, problem }: PinStatus): HTMLElement {
  const lack = missingFiles > 0 ? `${formatBytes(missingBytes)} to fetch` : "To be checked";
  return row(path(name), problem, isCurrent ? chip("good", "Ready offline") : chip(problem ? "warn" : "busy", lack));
}

export function cacheCard({ status: { cache, pins }, measurements }: MountState): HTMLElement {
  const ratio = measurements.caches.data?.ratio ?? null;
  return card(
    "cache",
    "Cache and pins",
    `${formatBytes(cache.usedBytes)} of ${formatBytes(cache.limitBytes)}`,
    bar("Cache in use", cache.usedBytes, cache.limitBytes),
    ratio !== null && h("p.faint", {}, `${formatShare(ratio)} of the files that were opened were here already.`),
    pins.length === 0
      ? h("p.faint", {}, "Nothing is pinned. ", h("code", {}, "mfs pin PATH"), " keeps a folder here for use offline.")
      : h("ul.rows.long", { tabindex: 0, "aria-label": "Pins" }, pins.map(pinRow)),
  );
}
