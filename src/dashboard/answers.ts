/** A laptop user's three questions, answered in plain words. */
import type { ClientStatus } from "../cachemgr/client.js";
import { formatBytes } from "../platform/units.js";
import { describeDuration, plural } from "../platform/words.js";
import { UPDATE_BYTES } from "../protocol/limits.js";
import type { Answer, Answers, MountState, NamedWait } from "./site.js";

/** Nobody notices a shorter wait. */
const NOTICED_MS = 20;
/** Less than this is only the replies to small calls. */
const ARRIVING_BYTES_PER_SECOND = 2048;

export interface Facts {
  readonly status: ClientStatus;
  readonly work: MountState["work"];
  readonly outageMs: number;
  /** Over the link, in the last second. */
  readonly receivedBytesPerSecond: number;
  /** Of the upload that is under way, in bytes of files. */
  readonly uploadedBytes: number;
  readonly uploadBytesPerSecond: number;
}

export function answer(facts: Facts): Answers {
  return { safe: isItSafe(facts), slow: whyIsItSlow(facts), lid: mayTheLidClose(facts) };
}

function nameOf(path: string | undefined): string {
  return path ? `“${path.slice(path.lastIndexOf("/") + 1)}”` : "the top folder";
}

function nameSome(paths: readonly string[]): string {
  return nameOf(paths[0]) + (paths.length > 1 ? ` and ${paths.length - 1} more` : "");
}

function rate(bytesPerSecond: number): string {
  return `${formatBytes(bytesPerSecond)}/s`;
}

function bytesLeft({ status, work }: Facts): number {
  return Math.max(0, status.unsent.bytes - work.sentBytes);
}

function timeLeft(facts: Facts): string {
  const bytes = bytesLeft(facts) + facts.status.unsent.updates * UPDATE_BYTES;
  const ms = (1000 * bytes) / Math.max(1, facts.uploadBytesPerSecond) + facts.status.link.roundTripMs;
  return `about ${describeDuration(Math.max(1000, ms))}`;
}

function backlog(facts: Facts): string {
  const { queue, unlistedUpdates } = facts.work;
  const what = unlistedUpdates > 0 ? plural(facts.status.unsent.updates, "change") : plural(queue.length, "file");
  return bytesLeft(facts) > 0 ? `${what} (${formatBytes(bytesLeft(facts))})` : what;
}

function isItSafe(facts: Facts): Answer {
  const { unsent, refused, link, openForWriting, conflicts } = facts.status;
  if (refused[0])
    return {
      tone: "bad",
      headline: `The server refused ${nameSome(refused.map(({ path }) => path))}`,
      detail: `The reason: ${refused[0].message}. This computer has the only copy, and keeps trying unless you run “mfs discard”.`,
    };
  if (unsent.updates > 0 && link.state !== "connected")
    return {
      tone: "warn",
      headline: "Saved, but only on this computer",
      detail: `${backlog(facts)} will be sent as soon as the server can be reached.`,
    };
  if (unsent.updates > 0)
    return {
      tone: "busy",
      headline: `Saved here, and on the server in ${timeLeft(facts)}`,
      detail: `${backlog(facts)} left to send.`,
      progress:
        unsent.bytes > 0 ? facts.uploadedBytes / Math.max(1, facts.uploadedBytes + bytesLeft(facts)) : undefined,
    };
  if (openForWriting.length > 0)
    return {
      tone: "busy",
      headline: "Yes, except what is still being written",
      detail: `A program has ${nameSome(openForWriting)} open. Changes are sent once it has closed or synced the file.`,
    };
  if (conflicts.length > 0)
    return {
      tone: "warn",
      headline: `Yes, but there ${conflicts.length === 1 ? "is" : "are"} ${plural(conflicts.length, "conflict")} to settle`,
      detail: "Everything is on the server, with both sides of each conflict.",
    };
  return { tone: "good", headline: "Yes, everything is on the server", detail: "Nothing is waiting to be sent." };
}

function explainWait(
  { what, isWithColleague }: NamedWait,
  { status: { link }, receivedBytesPerSecond }: Facts,
): string {
  if (what === "lock") return "It wants a lock, which another computer may hold.";
  if (isWithColleague) return "A colleague has saved a newer version, which must first come up their link.";
  if (what === "contents" && receivedBytesPerSecond >= ARRIVING_BYTES_PER_SECOND)
    return `It is not in the cache, and data is arriving at ${rate(receivedBytesPerSecond)}. Pin a file to fetch it ahead of time.`;
  return `The server has to be asked, and each round trip takes ${Math.ceil(link.roundTripMs)} ms.`;
}

function whyIsItSlow(facts: Facts): Answer {
  const { status, work, outageMs } = facts;
  const { link, unsent, cache } = status;
  const [longest] = work.programs.filter(({ forMs }) => forMs >= NOTICED_MS).sort((a, b) => b.forMs - a.forMs);
  if (link.state !== "connected")
    return {
      tone: longest ? "bad" : "warn",
      headline:
        outageMs > 0 ? `No answer from the server for ${describeDuration(outageMs)}` : "Connecting to the server",
      detail: `Files in the cache work at full speed, and others cannot be read.${link.problem ? ` The last attempt: ${link.problem}.` : ""}`,
    };
  if (link.problem)
    return {
      tone: longest ? "bad" : "warn",
      headline: "The server cannot reach a store",
      detail: `It answers, but ${link.problem}. Files in the cache work at full speed, and changes wait there.`,
    };
  if (unsent.updates > 0 && unsent.bytes >= cache.limitBytes)
    return {
      tone: "warn",
      headline: "The cache is full of unsent work",
      detail: `Writing goes at the link's ${rate(link.upBytesPerSecond)} until there is room. A larger --cache-size avoids that.`,
    };
  if (longest)
    return {
      tone: "busy",
      headline: `${longest.program} is waiting for ${longest.what === "server" ? "the server" : nameOf(longest.path)}`,
      detail: explainWait(longest, facts),
    };
  return {
    tone: "good",
    headline: "No program is waiting for the network",
    detail:
      unsent.updates > 0
        ? `The upload runs in the background, on a link that takes ${rate(link.upBytesPerSecond)}.`
        : `Cached files need no network. For others, a round trip takes ${Math.ceil(link.roundTripMs)} ms.`,
  };
}

function mayTheLidClose(facts: Facts): Answer {
  const { unsent, link, pins, refused, openForWriting } = facts.status;
  const isConnected = link.state === "connected";
  const { pulled } = facts.work;
  const lacking = pins.filter((pin) => pin.missingFiles > 0);
  if (pulled.length > 0 && isConnected)
    return {
      tone: "warn",
      headline: "Not yet: a colleague is waiting",
      detail: `They want ${nameSome(pulled.map(({ path }) => path))}, which goes first. If you leave, they will not get your version.`,
    };
  if (refused.length > 0)
    return {
      tone: "warn",
      headline: "Yes, but the server lacks some of your work",
      detail: "What it refused stays on this computer. Waiting will not help until the cause is gone.",
    };
  if (unsent.updates > 0 && isConnected)
    return {
      tone: "busy",
      headline: `Better wait ${timeLeft(facts)}`,
      detail: "Nothing is lost if you close it now: the upload resumes later. Until then, others lack your changes.",
    };
  if (lacking.length > 0) {
    const missing = formatBytes(lacking.reduce((sum, pin) => sum + pin.missingBytes, 0));
    return {
      tone: isConnected ? "busy" : "warn",
      headline: "Yes, but your pinned files are not all here",
      detail: `${missing} of ${nameSome(lacking.map(({ path }) => path))} has yet to arrive, and would be missing offline.`,
    };
  }
  if (unsent.updates > 0 || openForWriting.length > 0)
    return {
      tone: "good",
      headline: "Yes, your changes will keep",
      detail: "They stay on this computer, and others see them once the server has them.",
    };
  const arePinsHere = pins.length > 0 && pins.every((pin) => pin.isCurrent);
  const offline = arePinsHere ? "Your pinned files are all here." : "Files in the cache will work offline.";
  return { tone: "good", headline: "Yes", detail: `Nothing is left to send. ${offline}` };
}
