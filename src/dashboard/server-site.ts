import type { ServerStatus } from "../server/status.js";
import type { Neighbour, Site } from "./site.js";

/** A server's page changes nothing. */
export function serverSite(server: { status(): Promise<ServerStatus> }, neighbours: readonly Neighbour[]): Site {
  return {
    state: async () => ({ kind: "server", neighbours, status: await server.status() }),
    metrics: async () => (await import("./metrics.js")).serverMetrics(await server.status()),
    actions: new Map(),
  };
}
