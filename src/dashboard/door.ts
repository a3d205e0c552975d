/** A dashboard's port. Until someone connects it is a bare socket: HTTP, the pages and the metrics are not loaded. */
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import type { Logger } from "../platform/platform.js";
import { codeOf, messageOf, SetupError } from "../protocol/errors.js";
import type { Gate } from "./gate.js";
import type { Site } from "./site.js";

const HOST = "127.0.0.1";
const MAX_CONNECTIONS = 64;

export interface DashboardOptions {
  /** 0 picks a free one. */
  readonly port: number;
  readonly logger: Logger;
  /** Asked for at the first connection. `metricsToken` opens the metrics and nothing else. */
  site(): Promise<{ readonly site: Site; readonly metricsToken?: string }>;
}

export interface Dashboard {
  /** Safe to log. */
  readonly address: string;
  /** The address with this run's token, which is all that a visitor needs. */
  readonly link: string;
  close(): void;
}

export function newToken(): string {
  return randomBytes(16).toString("hex");
}

/** Throws a `SetupError` if the port cannot be had. */
export async function openDashboard({ port, logger, site }: DashboardOptions): Promise<Dashboard> {
  const token = newToken();
  const sockets = new Set<Socket>();
  let gate: Promise<Gate> | undefined;
  const load = async (): Promise<Gate> => new (await import("./gate.js")).Gate({ token, logger, ...(await site()) });
  const admit = async (socket: Socket): Promise<void> => {
    sockets.add(socket);
    socket.on("error", () => {}).once("close", () => sockets.delete(socket));
    try {
      gate ??= load();
      (await gate).accept(socket);
    } catch (error) {
      gate = undefined;
      socket.destroy();
      logger.warn({ error: messageOf(error) }, "cannot load the dashboard");
    }
  };
  const server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => void admit(socket));
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen({ host: HOST, port, exclusive: true }), "listening").catch((error: unknown) => {
    const cause = codeOf(error) === "EADDRINUSE" ? "that port is in use" : messageOf(error);
    throw new SetupError(
      `cannot serve the dashboard on ${HOST}:${port} (${cause}); give --dashboard another port, or off`,
    );
  });
  // Running out of descriptors costs a visitor the connection, not the mount its life.
  server.on("error", () => {});
  const address = `http://${HOST}:${(server.address() as AddressInfo).port}/`;
  return {
    address,
    link: `${address}${token}/`,
    close: () => {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
