import type { ServerStatus } from "../server/status.js";
import { refreshMsFor } from "./limits.js";
import type { Neighbour, Site } from "./site.js";

/** A server's page changes nothing. */
export function serverSite(server: { status(): Promise<ServerStatus> }, neighbours: readonly Neighbour[]): Site {
  return {
    state: async () => {
      const status = await server.status();
      const promises = status.clients.reduce((sum, client) => sum + client.solePromises + client.sharedPromises, 0);
      return { kind: "server", neighbours, refreshMs: refreshMsFor(promises), status };
    },
    metrics: async () => (await import("./metrics.js")).serverMetrics(await server.status()),
    actions: new Map(),
  };
}
