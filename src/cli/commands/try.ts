import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { DEFAULT_SETTINGS } from "../../cachemgr/settings.js";
import type { Dashboard } from "../../dashboard/door.js";
import { EmulatedLink } from "../../dashboard/emulated-link.js";
import type { Neighbour } from "../../dashboard/site.js";
import { type Server, startServer } from "../../library/serving.js";
import { formatInvitation, parseInvitation } from "../../protocol/invitation.js";
import type { DashboardChoice } from "../dashboard-links.js";
import { openServerDashboard } from "../dashboards.js";
import { defaultTryDirectory } from "../directories.js";
import { readLink } from "../inputs.js";
import { stopRequested } from "../lifetime.js";
import { canonicalPath } from "../locate.js";
import { loggingPlatform } from "../logging.js";
import { describeUnsent, print, shellQuote } from "../output.js";
import { claimMountPoint, type MountPlan, RunningMount } from "../running-mount.js";

const DEVICES = ["laptop", "office"] as const;
const LAST_SENDING_MS = 1000;

/** The same device returns at each run, though the server's port differs. The laptop may administer. */
async function invitationFor(server: Server, device: string, path: string): Promise<string> {
  if (!existsSync(path))
    writeFileSync(path, await server.invite(device, { admin: device === "laptop" }), { mode: 0o600, flush: true });
  return formatInvitation({ ...parseInvitation(readFileSync(path, "utf8")), ...server.address });
}

/** Whoever starts a trial is watching it, so the link has its token wherever the output goes. */
function hints(root: string, link: string, dashboard: Dashboard | undefined): string[] {
  const script = process.argv[1] ?? "mfs";
  return [
    "MFS is running, with a server and two mounts of it:",
    "",
    `  ${join(root, "laptop")}   behind a slow link (${link})`,
    `  ${join(root, "office")}   at full speed`,
    "",
    ...(dashboard ? ["Watch it live, change the laptop's link or cut it:", "", `  ${dashboard.link}`, ""] : []),
    "In another terminal:",
    "",
    `  cd ${shellQuote(root)}`,
    ...(basename(script) === "mfs" ? [] : [`  mfs() { node ${shellQuote(script)} "$@"; }`]),
    "  head -c 5M /dev/urandom > laptop/big   # returns at once, and uploads behind you",
    "  echo hello > laptop/note.txt           # the office hears of it one trip later",
    "  sleep 1; cat office/note.txt           # what is being read passes the upload",
    "  mfs status laptop                      # the link, and what waits at each priority",
    "  mfs sync laptop                        # waits until the server has everything",
    "",
    "Press Ctrl-C to stop.",
  ];
}

export async function run(
  directory: string | undefined,
  options: { link: string; dashboard?: DashboardChoice },
): Promise<void> {
  const root = canonicalPath(directory ?? defaultTryDirectory());
  const state = join(root, ".state");
  const slowLink = readLink(options.link);
  const platform = loggingPlatform();
  process.chdir("/");
  const stop = stopRequested();
  for (const device of DEVICES) await claimMountPoint(join(root, device));
  const dataDirectory = join(state, "server");
  const server = await startServer({ dataDirectory, listen: "127.0.0.1:0", platform });
  const link = new EmulatedLink(platform, slowLink);
  const mounts: RunningMount[] = [];
  const neighbours: Neighbour[] = [];
  // A port that was asked for is the laptop's.
  const otherPorts = options.dashboard === "off" ? "off" : undefined;
  let serverPage: Dashboard | undefined;
  try {
    for (const deviceName of DEVICES) {
      const isSlow = deviceName === "laptop";
      const plan: MountPlan = {
        url: await invitationFor(server, deviceName, join(state, `${deviceName}.url`)),
        mountPoint: join(root, deviceName),
        cacheDirectory: join(state, deviceName),
        settings: DEFAULT_SETTINGS,
        dashboard: isSlow ? options.dashboard : otherPorts,
        deviceName,
      };
      const playground = { neighbours, link: isSlow ? link : undefined };
      const mount = await RunningMount.start(isSlow ? link.platform : platform, plan, stop, playground);
      mounts.push(mount);
      if (mount.dashboard) neighbours.push({ name: deviceName, link: mount.dashboard.link });
    }
    serverPage = await openServerDashboard(
      server,
      { dataDirectory, choice: otherPorts, logger: platform.logger },
      neighbours,
    );
    if (serverPage) neighbours.push({ name: "server", link: serverPage.link });
    print(...hints(root, options.link, mounts[0]?.dashboard));
    await Promise.race([stop, Promise.all(mounts.map(({ ended }) => ended))]);
  } finally {
    await Promise.allSettled(mounts.map((mount) => mount.stop(LAST_SENDING_MS)));
    serverPage?.close();
    await server.close();
  }
  const left = await Promise.all(mounts.map(({ ended }) => ended));
  const again = `mfs try${directory === undefined ? "" : ` ${shellQuote(root)}`}`;
  print("", `Nothing is mounted. Your files are kept in ${root}: run "${again}" to see them, or delete that folder.`);
  for (const [index, { unsent }] of left.entries()) {
    if (unsent.updates > 0) print(`The ${DEVICES[index]} still has ${describeUnsent(unsent)} to send at that run.`);
  }
}
