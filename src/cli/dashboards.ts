/** Opens the dashboards of mounts and servers, and leaves beside their data what other programs need to reach them. */
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type Dashboard, newToken, openDashboard } from "../dashboard/door.js";
import type { Neighbour, Site } from "../dashboard/site.js";
import type { Server } from "../library/serving.js";
import type { Logger } from "../platform/platform.js";
import { messageOf } from "../protocol/errors.js";
import { type DashboardChoice, LINK_FILE } from "./dashboard-links.js";

const METRICS_TOKEN_FILE = "metrics.token";

/** A full disk must not keep anything from starting. */
function writeSecret(path: string, text: string, logger: Logger): void {
  try {
    rmSync(path, { force: true });
    writeFileSync(path, `${text}\n`, { mode: 0o600, flag: "wx" });
  } catch (error) {
    logger.warn({ error: messageOf(error) }, `cannot write ${path}`);
  }
}

/** Prometheus needs a port and a token that outlast a run, so a fixed port comes with such a token. */
export function metricsTokenIn(directory: string, choice: DashboardChoice, logger: Logger): string | undefined {
  if (!choice || choice === "off") return undefined;
  const path = join(directory, METRICS_TOKEN_FILE);
  let token = "";
  try {
    token = readFileSync(path, "utf8").trim();
  } catch {
    // It is made below.
  }
  if (/^\S{32,}$/.test(token)) return token;
  token = newToken();
  writeSecret(path, token, logger);
  return token;
}

/** A port that was asked for must be had. Without one, a host that lacks a loopback address does without the page. */
export async function openChosen(
  choice: DashboardChoice,
  logger: Logger,
  site: () => Promise<{ site: Site; metricsToken?: string }>,
): Promise<Dashboard | undefined> {
  if (choice === "off") return undefined;
  try {
    return await openDashboard({ port: choice ?? 0, logger, site });
  } catch (error) {
    if (choice !== undefined) throw error;
    logger.warn({}, messageOf(error));
    return undefined;
  }
}

export async function openServerDashboard(
  server: Server,
  { dataDirectory, choice, logger }: { dataDirectory: string; choice: DashboardChoice; logger: Logger },
  neighbours: readonly Neighbour[] = [],
): Promise<Dashboard | undefined> {
  const linkPath = join(dataDirectory, LINK_FILE);
  const forget = (): void => rmSync(linkPath, { force: true });
  forget();
  const metricsToken = metricsTokenIn(dataDirectory, choice, logger);
  const dashboard = await openChosen(choice, logger, async () => ({
    site: (await import("../dashboard/server-site.js")).serverSite(server, neighbours),
    metricsToken,
  }));
  if (!dashboard) return undefined;
  writeSecret(linkPath, dashboard.link, logger);
  return {
    ...dashboard,
    close: () => {
      dashboard.close();
      forget();
    },
  };
}
