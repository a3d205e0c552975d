import { resolve } from "node:path";
import { type ServerOptions, startServer } from "../../library/serving.js";
import { tuneEngine } from "../../platform/real/engine.js";
import { formatHostPort } from "../../protocol/invitation.js";
import { type DashboardChoice, describeDashboard } from "../dashboard-links.js";
import { openServerDashboard } from "../dashboards.js";
import { defaultDataDirectory } from "../directories.js";
import { stopRequested } from "../lifetime.js";
import { loggingPlatform } from "../logging.js";
import { print, shellQuote } from "../output.js";

export async function run(
  options: Pick<ServerOptions, "listen" | "meta" | "chunks" | "advertise"> & {
    data: string;
    dashboard?: DashboardChoice;
  },
): Promise<void> {
  const dataDirectory = resolve(options.data);
  const stop = stopRequested();
  tuneEngine();
  const platform = loggingPlatform();
  const server = await startServer({ ...options, dataDirectory, platform });
  const place = { dataDirectory, choice: options.dashboard, logger: platform.logger };
  const dashboard = await openServerDashboard(server, place).catch((error: unknown) =>
    server.close().then(() => Promise.reject(error)),
  );
  print(
    `MFS server listening on ${formatHostPort(server.address.host, server.address.port)} (UDP)`,
    `Admit a device with: mfs invite USER${dataDirectory === defaultDataDirectory() ? "" : ` --data ${shellQuote(dataDirectory)}`}`,
    ...(dashboard ? [`Dashboard: ${describeDashboard(dashboard.link, "--data", dataDirectory)}`] : []),
  );
  await stop;
  dashboard?.close();
  await server.close();
}
