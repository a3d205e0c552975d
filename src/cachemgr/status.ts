import type { Id } from "../protocol/ids.js";
import { nameToText } from "../protocol/names.js";
import type { PriorityTable, Traffic } from "../protocol/priorities.js";
import type { ClientStatus, QueueStatus, RefusedUpdate } from "./client.js";
import { type Entry, isStore, nodeOf } from "./log/entry.js";
import type { Log } from "./log/log.js";
import type { View } from "./names/view.js";
import type { Session } from "./session/session.js";

/** A report names at most this many files of each kind. */
export const MAX_REPORTED = 1000;

export function pathText(view: View, id: Id): string {
  return view.pathOf(id).map(nameToText).join("/");
}

export function refusedUpdates(log: Log, view: View): RefusedUpdate[] {
  const refused = new Map<Id, RefusedUpdate>();
  for (const { refusal, record } of log.entries()) {
    const id = nodeOf(record.update);
    if (refusal && !refused.has(id)) refused.set(id, { path: pathText(view, id), ...refusal });
    if (refused.size >= MAX_REPORTED) break;
  }
  return [...refused.values()];
}

export function linkStatus(session: Session): ClientStatus["link"] {
  const stats = session.link?.connection.stats();
  return {
    state: !stats ? "disconnected" : session.isSilent ? "silent" : "connected",
    problem: session.problem,
    upBytesPerSecond: Math.round(stats?.bandwidthBytesPerSecond ?? 0),
    downBytesPerSecond: Math.round(stats?.receiveBytesPerSecond ?? 0),
    roundTripMs: stats?.roundTripMs ?? 0,
  };
}

/** The bytes that sessions have carried, for each priority. */
export class TrafficTotals {
  readonly #sent: number[] = [];
  readonly #received: number[] = [];

  add({ sentBytes, receivedBytes }: { sentBytes: readonly number[]; receivedBytes: readonly number[] }): void {
    for (const [priority, bytes] of sentBytes.entries()) this.#sent[priority] = (this.#sent[priority] ?? 0) + bytes;
    for (const [priority, bytes] of receivedBytes.entries())
      this.#received[priority] = (this.#received[priority] ?? 0) + bytes;
  }

  queues(table: PriorityTable, log: Log, session: Session): QueueStatus[] {
    const stats = session.link?.connection.stats();
    const queues = table.order.map((level, priority) => ({
      level,
      updates: 0,
      unsentBytes: 0,
      sentBytes: (this.#sent[priority] ?? 0) + (stats?.sentBytes[priority] ?? 0),
      receivedBytes: (this.#received[priority] ?? 0) + (stats?.receivedBytes[priority] ?? 0),
    }));
    for (const entry of log.entries()) {
      const queue = queues[table.order.indexOf(table.calls[trafficOf(entry)])];
      if (!queue) continue;
      queue.updates++;
      queue.unsentBytes += entry.contents?.size ?? 0;
    }
    return queues;
  }
}

function trafficOf(entry: Entry): Traffic {
  if (!isStore(entry)) return "store-names";
  return entry.urgent ? "store-shared" : "store-unshared";
}
