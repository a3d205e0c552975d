import { formatBytes } from "../../platform/units.js";
import { describeDuration, plural } from "../../platform/words.js";
import type { ClientReport, ServerStatus, VolumeReport } from "../../server/status.js";
import { HISTORY_MS } from "../limits.js";
import type { ServerState } from "../site.js";
import { Chart } from "./chart.js";
import { type Child, h, update } from "./dom.js";
import { waitRow } from "./file-cards.js";
import { measurementsBody } from "./measurements.js";
import { bar, card, chip, empty, formatCount, formatMs, formatRate, masthead, table } from "./parts.js";

const MAX_ROWS = 200;
const STATES = {
  connected: ["good", "Connected"],
  silent: ["warn", "Silent"],
  away: ["plain", "Away"],
  revoked: ["bad", "Revoked"],
} as const;

type Counted = { [Name in keyof ClientReport]-?: ClientReport[Name] extends number ? Name : never }[keyof ClientReport];

function total({ clients }: ServerStatus, name: Counted): number {
  return clients.reduce((sum, client) => sum + client[name], 0);
}

function tile(name: string, figure: string, note: Child): HTMLElement {
  return h("section.card.tile", {}, h("h2", {}, name), h("p.headline", {}, figure), h("p.faint", {}, note));
}

function tiles(status: ServerStatus): HTMLElement {
  const { clients, disk, measurements } = status;
  const [sole, shared] = [total(status, "solePromises"), total(status, "sharedPromises")];
  const failures = Object.values(measurements.calls.served).reduce((sum, method) => sum + method.failures, 0);
  const pulls = measurements.calls.made.pull?.latencyMs;
  const connected = clients.filter(({ state }) => state === "connected").length;
  return h(
    "div.tiles",
    { key: "tiles" },
    tile("Clients", formatCount(connected), `connected, of ${plural(clients.length, "device")}`),
    tile("Calls", formatCount(total(status, "calls")), `${formatCount(failures)} failed`),
    tile("Promises", formatCount(sole + shared), `${formatCount(shared)} on shared files`),
    tile(
      "Pulls",
      formatCount(total(status, "pulls")),
      pulls?.count ? `${formatMs(pulls.mean)} on average` : "answered so far",
    ),
    tile("Free space", formatBytes(disk.freeBytes), `of ${formatBytes(disk.totalBytes)}`),
  );
}

function clientsCard({ clients }: ServerStatus): HTMLElement {
  const rank = ({ state }: ClientReport): number => Object.keys(STATES).indexOf(state);
  const rows = clients
    .toSorted((a, b) => rank(a) - rank(b))
    .slice(0, MAX_ROWS)
    .map((client) => [
      [
        h("strong", {}, client.deviceName),
        h("p.faint", {}, [client.user, client.address].filter(Boolean).join(" at ")),
      ],
      chip(STATES[client.state][0], STATES[client.state][1]),
      client.lastCallAgoMs === undefined ? "–" : `${describeDuration(client.lastCallAgoMs)} ago`,
      client.roundTripMs === undefined ? "–" : formatMs(client.roundTripMs),
      ...[
        client.calls,
        client.solePromises + client.sharedPromises,
        client.dirtyNodes,
        client.lockedFiles,
        client.pulls,
      ].map(formatCount),
      ...[client.receivedBytes, client.sentBytes].map(formatBytes),
    ]);
  const headings = [
    "Device",
    "State",
    "#Last call",
    "#Round trip",
    "#Calls",
    "#Promises",
    "#Unsent files",
    "#Locks",
    "#Pulls",
    "#Uploaded",
    "#Downloaded",
  ];
  return card(
    "clients",
    "Clients",
    clients.length > MAX_ROWS && `${MAX_ROWS} of ${formatCount(clients.length)}`,
    rows.length === 0
      ? empty('No device has been admitted. "mfs invite" admits one.')
      : table("Clients", headings, rows),
  );
}

function volumeRow({ name, files, usedBytes, quotaBytes, snapshots, server }: VolumeReport): Child[] {
  const shown = (value: number | undefined, format: (value: number) => string): string =>
    value === undefined ? "–" : format(value);
  return [
    h("strong", {}, h("bdi", {}, name)),
    server,
    shown(files, formatCount),
    shown(usedBytes, formatBytes),
    [
      shown(quotaBytes, formatBytes),
      quotaBytes !== undefined && bar(`Quota of ${name} in use`, usedBytes ?? 0, quotaBytes),
    ],
    shown(snapshots, formatCount),
  ];
}

function volumesCard({ volumes }: ServerStatus): HTMLElement {
  return card(
    "volumes",
    "Volumes",
    volumes.length > MAX_ROWS && `${MAX_ROWS} of ${formatCount(volumes.length)}`,
    table(
      "Volumes",
      ["Name", "Server", "#Files", "#Used", "#Quota", "#Snapshots"],
      volumes.slice(0, MAX_ROWS).map(volumeRow),
    ),
  );
}

function waitsCard({ waits }: ServerStatus): HTMLElement {
  const rows = waits
    .slice(0, MAX_ROWS)
    .map(({ waiter, holder, what }) =>
      waitRow(waiter, holder, what === "lock" ? "to release a lock" : "to send its changes"),
    );
  return card(
    "waiting",
    "Who is waiting on whom",
    undefined,
    rows.length === 0 ? empty("Nobody is waiting.") : h("ul.rows", {}, rows),
  );
}

/** The server keeps totals only, so its charts start when the page opens. */
export class ServerPage {
  private readonly traffic = new Chart("bytes", formatRate, 4096);
  private readonly calls = new Chart("rate", (rate) => `${formatCount(rate)}/s`, 4);
  private samples: Record<"atMs" | "calls" | "sentBytes" | "receivedBytes", number>[] = [];

  constructor(private readonly root: HTMLElement) {}

  show({ status, neighbours }: ServerState): void {
    const nowMs = status.measurements.uptimeMs;
    const [calls, sentBytes, receivedBytes] = [
      total(status, "calls"),
      total(status, "sentBytes"),
      total(status, "receivedBytes"),
    ];
    this.samples = this.samples.filter(({ atMs }) => atMs < nowMs && nowMs - atMs <= HISTORY_MS);
    this.samples.push({ atMs: nowMs, calls, sentBytes, receivedBytes });
    const [sent, received, called] = [this.rates("sentBytes"), this.rates("receivedBytes"), this.rates("calls")];
    document.title = "Server · MFS";
    update(this.root, [
      masthead(
        "server",
        `${status.address} · running for ${describeDuration(nowMs)}`,
        neighbours,
        chip("good", "Serving"),
      ),
      h(
        "main",
        {},
        tiles(status),
        clientsCard(status),
        card(
          "activity",
          "Activity",
          [
            h("span.level", { "data-colour": "store-data" }, "from clients"),
            " ",
            h("span.level", { "data-colour": "fetch" }, "to clients"),
          ],
          h(
            "div.pair",
            {},
            this.traffic.figure("Traffic", `${formatRate((sent.at(-1) ?? 0) + (received.at(-1) ?? 0))} now`),
            this.calls.figure("Calls", `${formatCount(Math.round(called.at(-1) ?? 0))}/s now`),
          ),
        ),
        h("div.columns", { key: "volumes" }, volumesCard(status), waitsCard(status)),
        card(
          "measurements",
          "Calls and measurements",
          "since the server started",
          measurementsBody(status.measurements),
        ),
      ),
    ]);
    const agoMs = this.samples.slice(1).map(({ atMs }) => nowMs - atMs);
    this.traffic.draw({
      agoMs,
      bands: [
        { colour: "store-data", values: received },
        { colour: "fetch", values: sent },
      ],
    });
    this.calls.draw({ agoMs, bands: [{ colour: "validate", values: called }] });
  }

  private rates(name: "calls" | "sentBytes" | "receivedBytes"): number[] {
    return this.samples.slice(1).map((to, index) => {
      const from = this.samples[index] ?? to;
      return (1000 * (to[name] - from[name])) / (to.atMs - from.atMs);
    });
  }
}
