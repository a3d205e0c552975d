import type { ServerStatus } from "../server/status.js";
import { refreshMsFor } from "./limits.js";
import type { Neighbour, Site } from "./site.js";

/** Each volume's figures are read from the store, which costs far more than a visit to a promise. */
const RECORDS_PER_VOLUME = 250;

/** A server's page changes nothing. */
export function serverSite(server: { status(): Promise<ServerStatus> }, neighbours: readonly Neighbour[]): Site {
  return {
    state: async () => {
      const status = await server.status();
      const promises = status.clients.reduce((sum, client) => sum + client.solePromises + client.sharedPromises, 0);
      const refreshMs = refreshMsFor(promises + RECORDS_PER_VOLUME * status.volumes.length);
      return { kind: "server", neighbours, refreshMs, status };
    },
    metrics: async () => (await import("./metrics.js")).serverMetrics(await server.status()),
    actions: new Map(),
  };
}
