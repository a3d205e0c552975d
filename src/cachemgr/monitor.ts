/** What a client is doing at this moment, and what it has measured. All is worked out when it is asked for. */
import type { Clock } from "../platform/clock.js";
import type { Id } from "../protocol/ids.js";
import { callMeasurements, hitRatio, type Measurements } from "../protocol/measurements.js";
import type { Level } from "../protocol/priorities.js";
import type { Assembly } from "./assembly.js";
import type { ClientStatus } from "./client.js";
import type { LocalCache } from "./local-cache.js";
import { type Entry, type LoggedUpdate, nodeOf } from "./log/entry.js";
import type { Need } from "./session/meter.js";
import type { OutageFigures } from "./session/outages.js";
import type { Sessions } from "./session/sessions.js";
import type { Settings } from "./settings.js";
import { type LevelBytes, linkStatus, pathText, type TrafficTotals, trafficOf } from "./status.js";

/** Each list names at most this many. */
const MAX_LISTED = 100;

export interface ClientMeasurements extends Measurements, OutageFigures {}

export interface TrafficSample {
  readonly link: ClientStatus["link"];
  readonly levels: LevelBytes;
  /** Of files, before compression and deltas. */
  readonly storedBytes: number;
  readonly unsentUpdates: number;
}

/** The unsent updates of one file or directory. */
export interface QueuedFile {
  readonly id: Id;
  readonly path: string;
  readonly updates: readonly LoggedUpdate["kind"][];
  readonly level: Level;
  readonly bytes: number;
  readonly sentBytes: number;
  readonly ageMs: number;
  readonly state: "waiting" | "sending" | "refused";
}

export interface IncomingFile {
  readonly path: string;
  readonly bytes: number;
  readonly receivedBytes: number;
  readonly level: Level;
  /** No program has asked for it: it is a guess, or pinned. */
  readonly isAhead: boolean;
}

export interface ProgramWait {
  readonly thread?: number;
  readonly what: Need["what"] | "server";
  readonly path?: string;
  /** The server must first get the file from the colleague who wrote it. */
  readonly isWithColleague: boolean;
  readonly forMs: number;
}

/** Plain data, fit for JSON. */
export interface Work {
  /** The urgent first, then the oldest. */
  readonly queue: readonly QueuedFile[];
  /** The updates of files that `queue` has no room for. */
  readonly unlistedUpdates: number;
  /** What the server has already of the unsent contents. */
  readonly sentBytes: number;
  readonly incoming: readonly IncomingFile[];
  readonly programs: readonly ProgramWait[];
  /** Unsent files that the server has asked for, because a colleague wants them. */
  readonly pulled: readonly { readonly path: string; readonly forMs: number }[];
}

export interface MonitorParts extends Pick<Assembly, "writeback" | "downloads" | "opener" | "resolver"> {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly local: Pick<LocalCache, "log" | "view" | "cache">;
  readonly totals: TrafficTotals;
  settings(): Settings;
}

export class Monitor {
  readonly #startedMs: number;

  constructor(private readonly parts: MonitorParts) {
    this.#startedMs = parts.clock.nowMs();
  }

  /** Costs the same however long the log is. */
  traffic(): TrafficSample {
    const { sessions, totals, settings } = this.parts;
    const { storedBytes } = sessions.meter;
    return {
      link: linkStatus(sessions.worst, this.parts.clock.nowMs()),
      levels: totals.read(settings().priorities, sessions),
      storedBytes,
      unsentUpdates: this.parts.local.log.size,
    };
  }

  /** The unsent updates, and the bytes of them that the server lacks. Costs the same however long the log is. */
  backlog(): { readonly updates: number; readonly bytes: number } {
    const { log } = this.parts.local;
    const sentBytes = [...this.parts.writeback.progress().values()].reduce((sum, bytes) => sum + bytes, 0);
    return { updates: log.size, bytes: Math.max(0, log.bytes - sentBytes) };
  }

  /** Asks the server for a sign of life. An idle client would otherwise notice an outage only at its next renewal. */
  probe(): void {
    for (const { link } of this.parts.sessions.awake()) link?.connection.probe();
  }

  measurements(): ClientMeasurements {
    const { clock, sessions, opener, resolver } = this.parts;
    sessions.noteSilence();
    return {
      uptimeMs: Math.round(clock.nowMs() - this.#startedMs),
      ...callMeasurements(sessions.meter.rpc, "client"),
      caches: { data: hitRatio(opener.counts), status: hitRatio(resolver.counts) },
      ...sessions.meter.outages.read(clock.nowMs()),
    };
  }

  work(): Work {
    const { clock, sessions, downloads, local, settings } = this.parts;
    const nowMs = clock.nowMs();
    const pathOf = (id: Id): string => pathText(local.view, id);
    const incoming = downloads
      .unfinished()
      .slice(0, MAX_LISTED)
      .map(({ target: { node, version, size }, isGuess }) => ({
        path: pathOf(node),
        bytes: size,
        receivedBytes: downloads.cachedBytes(version),
        level: settings().priorities.calls[isGuess ? "prefetch" : "fetch-data"],
        isAhead: isGuess,
      }));
    for (const { origin, missing } of local.cache.gaps.all().slice(0, MAX_LISTED - incoming.length))
      incoming.push({
        path: pathOf(origin.node),
        bytes: origin.size,
        receivedBytes: origin.size - missing.bytes,
        level: settings().priorities.calls.prefetch,
        isAhead: true,
      });
    const programs = [...sessions.meter.waits].slice(0, MAX_LISTED).map(
      ({ caller, need, sinceMs }): ProgramWait => ({
        thread: caller?.thread,
        what: need?.what ?? "server",
        path: need && pathOf(need.node),
        isWithColleague: need?.what === "contents" && sessions.promisesOf(need.node).unsent(need.node) !== undefined,
        forMs: Math.round(nowMs - sinceMs),
      }),
    );
    const pulled = [...sessions.meter.openPulls]
      .flatMap(({ nodes, sinceMs }) => nodes.filter((id) => local.log.mentions(id)).map((id) => ({ id, sinceMs })))
      .slice(0, MAX_LISTED)
      .map(({ id, sinceMs }) => ({ path: pathOf(id), forMs: Math.round(nowMs - sinceMs) }));
    return { ...this.#queue(), incoming, programs, pulled };
  }

  #queue(): Pick<Work, "queue" | "unlistedUpdates" | "sentBytes"> {
    const { log } = this.parts.local;
    const progress = this.parts.writeback.progress();
    const ids = new Set<Id>();
    for (const urgent of [true, false]) {
      for (const entry of log.entries()) {
        if (ids.size >= MAX_LISTED) break;
        if (entry.urgent === urgent) ids.add(nodeOf(entry.record.update));
      }
    }
    // A file that a rename replaces is mentioned by that update too.
    const files = [...ids].map(
      (id) => [id, log.ofNode(id).filter(({ record }) => nodeOf(record.update) === id)] as const,
    );
    return {
      queue: files.map(([id, entries]) => this.#describe(id, entries, progress)),
      unlistedUpdates: files.reduce((left, [, entries]) => left - entries.length, log.size),
      sentBytes: [...progress.values()].reduce((sum, bytes) => sum + bytes, 0),
    };
  }

  #describe(id: Id, entries: readonly Entry[], progress: ReadonlyMap<Entry, number>): QueuedFile {
    const { clock, local, settings } = this.parts;
    const first = entries[0] as Entry;
    const isRefused = entries.some((entry) => entry.refusal);
    return {
      id,
      path: pathText(local.view, id),
      updates: [...new Set(entries.map((entry) => entry.record.update.kind))],
      level: settings().priorities.calls[trafficOf(entries.findLast((entry) => entry.contents) ?? first)],
      bytes: entries.reduce((sum, entry) => sum + (entry.contents?.size ?? 0), 0),
      sentBytes: entries.reduce((sum, entry) => sum + (progress.get(entry) ?? 0), 0),
      ageMs: Math.max(0, Number((clock.wallNs() - first.record.update.timeNs) / 1_000_000n)),
      state: isRefused ? "refused" : entries.some((entry) => entry.started) ? "sending" : "waiting",
    };
  }
}
