/** Reports as Prometheus metrics. Nothing here counts: each scrape is made from the figures that the core keeps anyway. */
import { AggregatorRegistry } from "prom-client";
import type { ClientStatus } from "../cachemgr/client.js";
import type { ClientMeasurements } from "../cachemgr/monitor.js";
import type { Distribution } from "../platform/histogram.js";
import { causeOf, type Measurements } from "../protocol/measurements.js";
import type { ClientReport, ServerStatus, VolumeReport } from "../server/status.js";

const MS_PER_SECOND = 1000;

type Labels = Readonly<Record<string, string>>;
type Series<Value> = readonly (readonly [Labels, Value])[];

/** One metric, in the form of prom-client's `getMetricsAsJSON`. */
interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: "counter" | "gauge" | "histogram";
  readonly values: { readonly metricName?: string; readonly labels: Labels; readonly value: number }[];
}

/** A name that ends in `_total` is a counter's. A series without a value is left out. */
function metric(name: string, help: string, series: number | Series<number | undefined>): Family {
  const all: Series<number | undefined> = typeof series === "number" ? [[{}, series]] : series;
  const values = all.flatMap(([labels, value]) => (value === undefined ? [] : [{ labels, value }]));
  return { name, help, type: name.endsWith("_total") ? "counter" : "gauge", values };
}

function histogram(name: string, help: string, series: Series<Distribution>, unit = 1): Family {
  const values = series.flatMap(([labels, { bounds, counts, sum, count }]) => {
    let below = 0;
    const buckets = counts.map((inBucket, index) => {
      below += inBucket;
      const bound = bounds[index];
      const le = bound === undefined ? "+Inf" : String(bound / unit);
      return { metricName: `${name}_bucket`, labels: { ...labels, le }, value: below };
    });
    return [
      ...buckets,
      { metricName: `${name}_sum`, labels, value: sum / unit },
      { metricName: `${name}_count`, labels, value: count },
    ];
  });
  return { name, help, type: "histogram", values };
}

function both(label: string, values: Readonly<Record<string, number>>, labels: Labels = {}): Series<number> {
  return Object.entries(values).map(([name, value]) => [{ ...labels, [label]: name }, value]);
}

function common(prefix: string, { uptimeMs, calls, transferBytes, caches, outageMs }: Measurements): Family[] {
  const methods = Object.entries(calls).flatMap(([side, table]) =>
    Object.entries(table).map(([method, figures]) => ({ labels: { side, method }, ...figures })),
  );
  const { user, system } = process.cpuUsage();
  return [
    metric("process_cpu_seconds_total", "Processor time of the whole process.", (user + system) / 1e6),
    metric("process_resident_memory_bytes", "Resident memory of the whole process.", process.memoryUsage.rss()),
    metric(`${prefix}_uptime_seconds`, "Time since the start, which all counts are from.", uptimeMs / MS_PER_SECOND),
    metric(
      `${prefix}_rpc_calls_total`,
      "Calls that have ended, well or not.",
      methods.map(({ labels, count }) => [labels, count]),
    ),
    metric(
      `${prefix}_rpc_failures_total`,
      "Calls that have failed.",
      methods.flatMap(({ labels, failuresByCode }) =>
        Object.entries(failuresByCode).map(
          ([code, count]) => [{ ...labels, code, cause: causeOf(code) }, count] as const,
        ),
      ),
    ),
    histogram(
      `${prefix}_rpc_duration_seconds`,
      "Successful calls: until the answer if made here, and until the handler's end if served here.",
      methods.map(({ labels, latencyMs }) => [labels, latencyMs]),
      MS_PER_SECOND,
    ),
    metric(
      `${prefix}_rpc_bytes_total`,
      "The messages of successful calls.",
      methods.flatMap(({ labels, requestBytes: request, replyBytes: reply }) =>
        both("message", { request, reply }, labels),
      ),
    ),
    histogram(`${prefix}_transfer_size_bytes`, "Messages that carry contents.", [
      [{ kind: "fetch" }, transferBytes.fetches],
      [{ kind: "store" }, transferBytes.stores],
    ]),
    metric(
      `${prefix}_cache_lookups_total`,
      "Hits and misses of each cache.",
      Object.entries(caches).flatMap(([cache, { hits: hit, misses: miss }]) =>
        both("result", { hit, miss }, { cache }),
      ),
    ),
    histogram(`${prefix}_outage_duration_seconds`, "Outages that are over.", [[{}, outageMs]], MS_PER_SECOND),
  ];
}

function render(families: readonly Family[]): Promise<string> {
  const present = families.filter(({ values }) => values.length > 0);
  return AggregatorRegistry.aggregate([present.map((family) => ({ ...family, aggregator: "sum" }))]).metrics();
}

export function clientMetrics(status: ClientStatus, measurements: ClientMeasurements): Promise<string> {
  const { link, queues, unsent, cache, pins } = status;
  const { currentOutageMs, inconvenienceMs } = measurements;
  return render([
    ...common("mfs_client", measurements),
    metric("mfs_client_current_outage_seconds", "Length of the present outage, or 0.", currentOutageMs / MS_PER_SECOND),
    metric(
      "mfs_client_inconvenience_seconds_total",
      "Outages in which the server was needed.",
      inconvenienceMs / MS_PER_SECOND,
    ),
    metric("mfs_client_connected", "1 while the server answers.", Number(link.state === "connected")),
    metric("mfs_client_round_trip_seconds", "Smoothed round trip.", link.roundTripMs / MS_PER_SECOND),
    metric(
      "mfs_client_bandwidth_bytes_per_second",
      "Estimate of the link.",
      both("direction", { sent: link.upBytesPerSecond, received: link.downBytesPerSecond }),
    ),
    metric(
      "mfs_client_traffic_bytes_total",
      "Messages at each priority level.",
      queues.flatMap(({ level, sentBytes: sent, receivedBytes: received }) =>
        both("direction", { sent, received }, { level }),
      ),
    ),
    metric(
      "mfs_client_unsent_updates",
      "Updates in the log.",
      queues.map(({ level, updates }) => [{ level }, updates]),
    ),
    metric(
      "mfs_client_unsent_bytes",
      "Their contents.",
      queues.map(({ level, unsentBytes }) => [{ level }, unsentBytes]),
    ),
    metric(
      "mfs_client_oldest_unsent_seconds",
      "Age of the oldest update in the log.",
      unsent.oldestAgeMs / MS_PER_SECOND,
    ),
    metric("mfs_client_refused_files", "Files with updates that the server refused.", status.refused.length),
    metric("mfs_client_conflicts", "Conflicts that are not settled.", status.conflicts.length),
    metric("mfs_client_cache_used_bytes", "Contents in the cache.", cache.usedBytes),
    metric("mfs_client_cache_limit_bytes", "The cache's limit.", cache.limitBytes),
    metric(
      "mfs_client_pinned_missing_bytes",
      "Pinned contents yet to be fetched.",
      pins.reduce((sum, pin) => sum + pin.missingBytes, 0),
    ),
  ]);
}

export function serverMetrics({ clients, volumes, waits, disk, measurements }: ServerStatus): Promise<string> {
  const sum = (of: (client: ClientReport) => number): number => clients.reduce((all, client) => all + of(client), 0);
  const inState = (wanted: ClientReport["state"]): number => sum(({ state }) => Number(state === wanted));
  const perVolume = (of: (volume: VolumeReport) => number | undefined): Series<number | undefined> =>
    volumes.map((volume) => [{ volume: volume.name }, of(volume)]);
  return render([
    ...common("mfs_server", measurements),
    metric(
      "mfs_server_devices",
      "Admitted devices.",
      both("state", {
        connected: inState("connected"),
        silent: inState("silent"),
        away: inState("away"),
        revoked: inState("revoked"),
      }),
    ),
    metric(
      "mfs_server_promises",
      "Promises that devices hold.",
      both("kind", { sole: sum((client) => client.solePromises), shared: sum((client) => client.sharedPromises) }),
    ),
    metric(
      "mfs_server_dirty_nodes",
      "Nodes for which a device is known to have unsent updates.",
      sum((client) => client.dirtyNodes),
    ),
    metric(
      "mfs_server_locked_files",
      "Files locked, counted for each holder.",
      sum((client) => client.lockedFiles),
    ),
    metric("mfs_server_waits", "Pairs of devices of which one waits for the other.", waits.length),
    metric(
      "mfs_server_traffic_bytes_total",
      "Messages to and from all devices.",
      both("direction", { sent: sum((client) => client.sentBytes), received: sum((client) => client.receivedBytes) }),
    ),
    metric("mfs_server_disk_size_bytes", "The disk that holds contents.", disk.totalBytes),
    metric("mfs_server_disk_free_bytes", "What clients may still use of it.", disk.freeBytes),
    metric(
      "mfs_server_volume_files",
      "Files in a volume.",
      perVolume((volume) => volume.files),
    ),
    metric(
      "mfs_server_volume_used_bytes",
      "Their contents.",
      perVolume((volume) => volume.usedBytes),
    ),
    metric(
      "mfs_server_volume_quota_bytes",
      "A volume's quota, if it has one.",
      perVolume((volume) => volume.quotaBytes),
    ),
    metric(
      "mfs_server_volume_snapshots",
      "A volume's snapshots.",
      perVolume((volume) => volume.snapshots),
    ),
  ]);
}
