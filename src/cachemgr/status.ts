import type { Connection, LinkStats } from "../atp/index.js";
import { type Id, NONE } from "../protocol/ids.js";
import { type Name, nameToText } from "../protocol/names.js";
import { LEVELS, type Level, type PriorityTable, type Traffic } from "../protocol/priorities.js";
import type { ClientStatus, QueueStatus, RefusedUpdate, ServerUse } from "./client.js";
import { type Entry, isStore, nodeOf } from "./log/entry.js";
import type { Log } from "./log/log.js";
import type { View } from "./names/view.js";
import type { Meter } from "./session/meter.js";
import type { Session } from "./session/session.js";
import type { Sessions } from "./session/sessions.js";

/** A report names at most this many files of each kind. */
export const MAX_REPORTED = 1000;

/** While work waits for a store, its outage is heard of more often than this. */
const STORE_OUTAGE_MS = 60_000;

export function pathText(view: View, id: Id): string {
  return view.pathOf(id).map(nameToText).join("/");
}

/** From the root of the mount, of a path within a volume. */
export function pathIn(view: View, volume: number, path: Name): string {
  return [pathText(view, view.rootOf(volume) ?? NONE), nameToText(path)].filter(Boolean).join("/");
}

export function refusedUpdates(log: Log, view: View): RefusedUpdate[] {
  const refused = new Map<Id, RefusedUpdate>();
  for (const { refusal, record } of log.entries()) {
    if (!refusal) continue;
    const id = nodeOf(record.update);
    if (!refused.has(id)) refused.set(id, { path: pathText(view, id), ...refusal });
    if (refused.size >= MAX_REPORTED) break;
  }
  return [...refused.values()];
}

export function linkStatus(session: Session, nowMs: number): ClientStatus["link"] {
  const stats = session.link?.connection.stats();
  return {
    state: !stats ? "disconnected" : session.isSilent ? "silent" : "connected",
    problem: session.problem ?? storeProblem(session.meter, nowMs),
    upBytesPerSecond: Math.round(stats?.bandwidthBytesPerSecond ?? 0),
    downBytesPerSecond: Math.round(stats?.receiveBytesPerSecond ?? 0),
    roundTripMs: stats?.roundTripMs ?? 0,
  };
}

function storeProblem({ storeOutage, storedBytes }: Meter, nowMs: number): string | undefined {
  if (storeOutage?.storedBytes !== storedBytes || nowMs - storeOutage.atMs > STORE_OUTAGE_MS) return undefined;
  const { server, store, atMs } = storeOutage;
  return `the server at ${server} could not reach its ${store} ${Math.ceil((nowMs - atMs) / 1000)} s ago`;
}

export function serverUses(servers: readonly string[], sessions: Sessions): ServerUse[] {
  const awake = sessions.awake();
  return servers.map((address) => {
    const there = awake.filter(({ link }) => link?.wire.server === address);
    return { address, volumes: there.length, isSilent: there.some(({ isSilent }) => isSilent) };
  });
}

export type LevelBytes = Readonly<Record<Level, Pick<QueueStatus, "sentBytes" | "receivedBytes">>>;

/** The bytes that sessions have carried, for each level. A connection counts by priority, which a new table reassigns. */
export class TrafficTotals {
  readonly #levels = new Map(LEVELS.map((level) => [level, { sentBytes: 0, receivedBytes: 0 }]));
  readonly #counted = new WeakMap<Connection, LinkStats>();

  /** Takes in what a connection has carried since the last call. Due before its table changes, and when it ends. */
  add(table: PriorityTable, connection: Connection): void {
    const [before, now] = [this.#counted.get(connection), connection.stats()];
    this.#counted.set(connection, now);
    for (const [level, totals] of this.#levels) {
      const priority = table.order.indexOf(level);
      for (const way of ["sentBytes", "receivedBytes"] as const)
        totals[way] += (now[way][priority] ?? 0) - (before?.[way][priority] ?? 0);
    }
  }

  read(table: PriorityTable, sessions: Sessions): LevelBytes {
    for (const connection of sessions.switchboard.connections()) this.add(table, connection);
    return Object.fromEntries([...this.#levels].map(([level, totals]) => [level, { ...totals }])) as LevelBytes;
  }

  queues(table: PriorityTable, log: Log, sessions: Sessions): QueueStatus[] {
    const levels = this.read(table, sessions);
    const queues = table.order.map((level) => ({ level, updates: 0, unsentBytes: 0, ...levels[level] }));
    const [names, shared, unshared] = (["store-names", "store-shared", "store-unshared"] as const).map(
      (traffic) => queues[table.order.indexOf(table.calls[traffic])],
    );
    // The log may be very long, and this is asked every second.
    for (const entry of log.entries()) {
      const queue = !entry.contents ? names : entry.urgent ? shared : unshared;
      if (!queue) continue;
      queue.updates++;
      queue.unsentBytes += entry.contents?.size ?? 0;
    }
    return queues;
  }
}

export function trafficOf(entry: Entry): Traffic {
  if (!isStore(entry)) return "store-names";
  return entry.urgent ? "store-shared" : "store-unshared";
}
