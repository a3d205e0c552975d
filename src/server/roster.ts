import { type Connection, type EndedCall, type RpcObserver, RpcTally } from "../atp/index.js";
import { NO_HOLDINGS, takeCensus } from "../consistency/server/census.js";
import type { Consistency } from "../consistency/server/index.js";
import type { Clock } from "../platform/clock.js";
import { Histogram } from "../platform/histogram.js";
import { formatHostPort } from "../protocol/invitation.js";
import { LEASE_MS, PATIENCE_MS } from "../protocol/limits.js";
import { callMeasurements, hitRatio, OUTAGE_BOUNDS_MS } from "../protocol/measurements.js";
import type { Ledger } from "./ledger/ledger.js";
import type { ClientReport, ServerStatus } from "./status.js";

/** A client that can reach the server renews its lease well within this. */
const LONGEST_GAP_MS = LEASE_MS / 2;

interface Attendance {
  connection?: Connection;
  lastCallMs?: number;
  hasLeft: boolean;
  calls: number;
  pulls: number;
  /** By connections that have closed. */
  sentBytes: number;
  receivedBytes: number;
}

type Named = { readonly name: string; readonly user: string; readonly revoked?: boolean };

/** Counts what each device does, over all its connections. */
export class Roster {
  private readonly tally = new RpcTally();
  private readonly outages = new Histogram(OUTAGE_BOUNDS_MS);
  private readonly attendance = new Map<number, Attendance>();
  private readonly startedMs: number;

  constructor(private readonly clock: Clock) {
    this.startedMs = clock.nowMs();
  }

  /** Returns the observer for the connection's calls. */
  enter(device: number, connection: Connection): RpcObserver {
    const record = this.attendance.get(device) ?? newcomer();
    this.attendance.set(device, record);
    record.connection = connection;
    connection.onClose(() => {
      Object.assign(record, withTraffic(record, connection));
      if (record.connection === connection) record.connection = undefined;
    });
    return { ended: (call) => this.count(record, call) };
  }

  report(
    devices: ReadonlyMap<number, Named>,
    tables: Iterable<Consistency>,
    ledgers: readonly Pick<Ledger, "cacheCounts">[],
  ): Pick<ServerStatus, "clients" | "waits" | "measurements"> {
    const { holdings, waits } = takeCensus(tables, [...devices.keys()]);
    const sum = (of: "hits" | "misses"): number => ledgers.reduce((all, { cacheCounts }) => all + cacheCounts[of], 0);
    return {
      clients: [...devices].map(([device, { name, user, revoked }]) => ({
        deviceName: name,
        user,
        ...this.presenceOf(this.attendance.get(device) ?? newcomer()),
        ...(revoked && { state: "revoked" as const }),
        ...(holdings.get(device) ?? NO_HOLDINGS),
      })),
      waits,
      measurements: {
        uptimeMs: Math.round(this.clock.nowMs() - this.startedMs),
        ...callMeasurements(this.tally, "server"),
        caches: { metadata: hitRatio({ hits: sum("hits"), misses: sum("misses") }) },
        outageMs: this.outages.read(),
      },
    };
  }

  private count(record: Attendance, call: EndedCall): void {
    this.tally.ended(call);
    if (call.side === "made") {
      if (call.name === "pull") record.pulls++;
      return;
    }
    const gapMs = call.startMs - (record.lastCallMs ?? call.startMs);
    if (gapMs > LONGEST_GAP_MS && !record.hasLeft) this.outages.add(gapMs);
    record.calls++;
    // A call that was held up ends after later ones have.
    if (gapMs < 0) return;
    record.lastCallMs = call.startMs;
    record.hasLeft = call.name === "goodbye";
  }

  private presenceOf(record: Attendance): Omit<ClientReport, "deviceName" | "user" | keyof typeof NO_HOLDINGS> {
    const { connection, lastCallMs, hasLeft, calls, pulls } = record;
    const lastCallAgoMs = lastCallMs === undefined ? undefined : Math.round(this.clock.nowMs() - lastCallMs);
    const counts = { lastCallAgoMs, calls, pulls, ...withTraffic(record, connection) };
    if (!connection) return { state: "away", ...counts };
    const isSilent = connection.silentForMs() >= PATIENCE_MS || (!hasLeft && (lastCallAgoMs ?? 0) > LONGEST_GAP_MS);
    return {
      state: isSilent ? "silent" : "connected",
      address: formatHostPort(connection.peerAddress.host, connection.peerAddress.port),
      roundTripMs: connection.stats().roundTripMs,
      ...counts,
    };
  }
}

function newcomer(): Attendance {
  return { hasLeft: false, calls: 0, pulls: 0, sentBytes: 0, receivedBytes: 0 };
}

function withTraffic(record: Attendance, connection?: Connection): Pick<Attendance, "sentBytes" | "receivedBytes"> {
  const { sentBytes = [], receivedBytes = [] } = connection?.stats() ?? {};
  const add = (sum: number, bytes: number): number => sum + bytes;
  return {
    sentBytes: sentBytes.reduce(add, record.sentBytes),
    receivedBytes: receivedBytes.reduce(add, record.receivedBytes),
  };
}
