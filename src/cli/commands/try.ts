import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { DEFAULT_SETTINGS } from "../../cachemgr/settings.js";
import { type Server, startServer } from "../../library/serving.js";
import { formatInvitation, parseInvitation } from "../../protocol/invitation.js";
import { defaultTryDirectory } from "../directories.js";
import { readLink } from "../inputs.js";
import { stopRequested } from "../lifetime.js";
import { canonicalPath } from "../locate.js";
import { loggingPlatform } from "../logging.js";
import { describeUnsent, print, shellQuote } from "../output.js";
import { claimMountPoint, type MountPlan, RunningMount } from "../running-mount.js";

const DEVICES = ["laptop", "office"] as const;
const LAST_SENDING_MS = 1000;

/** The same device returns at each run, though the server's port differs. */
async function invitationFor(server: Server, device: string, path: string): Promise<string> {
  if (!existsSync(path)) writeFileSync(path, await server.invite(device), { mode: 0o600, flush: true });
  return formatInvitation({ ...parseInvitation(readFileSync(path, "utf8")), ...server.address });
}

function hints(root: string, link: string): string[] {
  const script = process.argv[1] ?? "mfs";
  return [
    "MFS is running, with a server and two mounts of it:",
    "",
    `  ${join(root, "laptop")}   behind a slow link (${link})`,
    `  ${join(root, "office")}   at full speed`,
    "",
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

export async function run(directory: string | undefined, options: { link: string }): Promise<void> {
  const root = canonicalPath(directory ?? defaultTryDirectory());
  const state = join(root, ".state");
  const slowLink = readLink(options.link);
  const platform = loggingPlatform();
  process.chdir("/");
  const stop = stopRequested();
  for (const device of DEVICES) await claimMountPoint(join(root, device));
  const server = await startServer({ dataDirectory: join(state, "server"), listen: "127.0.0.1:0", platform });
  const mounts: RunningMount[] = [];
  try {
    for (const deviceName of DEVICES) {
      const plan: MountPlan = {
        url: await invitationFor(server, deviceName, join(state, `${deviceName}.url`)),
        mountPoint: join(root, deviceName),
        cacheDirectory: join(state, deviceName),
        settings: DEFAULT_SETTINGS,
        link: deviceName === "laptop" ? slowLink : undefined,
        deviceName,
      };
      mounts.push(await RunningMount.start(platform, plan, stop));
    }
    print(...hints(root, options.link));
    await Promise.race([stop, Promise.all(mounts.map(({ ended }) => ended))]);
  } finally {
    await Promise.allSettled(mounts.map((mount) => mount.stop(LAST_SENDING_MS)));
    await server.close();
  }
  const left = await Promise.all(mounts.map(({ ended }) => ended));
  const again = `mfs try${directory === undefined ? "" : ` ${shellQuote(root)}`}`;
  print("", `Nothing is mounted. Your files are kept in ${root}: run "${again}" to see them, or delete that folder.`);
  for (const [index, { unsent }] of left.entries()) {
    if (unsent.updates > 0) print(`The ${DEVICES[index]} still has ${describeUnsent(unsent)} to send at that run.`);
  }
}
