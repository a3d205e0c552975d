import { SetupError } from "../../protocol/errors.js";
import { ask } from "../control/ask.js";
import { describeError } from "../lifetime.js";
import { allMounts, locate, type MountLocation } from "../locate.js";
import { print, printJson, warn } from "../output.js";
import { askServer } from "../server-status.js";

const SILENCE_MS = 5000;

interface Found {
  /** A mount point, or a server's data folder. */
  readonly path: string;
  readonly link: string;
}

async function ofMount(mount: MountLocation): Promise<Found> {
  const { dashboard } = await ask(mount, { command: "status", withToken: true }, { silenceMs: SILENCE_MS });
  if (dashboard) return { path: mount.mountPoint, link: dashboard };
  throw new SetupError(`${mount.mountPoint} has no dashboard; mount it again without --dashboard off`);
}

async function ofEveryMount(): Promise<Found[]> {
  const mounts = allMounts();
  if (mounts.length === 0) throw new SetupError("nothing is mounted; for a server's page, give --data");
  const passOver = (error: unknown): Found[] => {
    warn(describeError(error));
    process.exitCode = 1;
    return [];
  };
  return (await Promise.all(mounts.map((mount) => ofMount(mount).catch(passOver)))).flat();
}

export async function run(path: string | undefined, { data, json }: { data?: string; json?: boolean }): Promise<void> {
  if (path !== undefined && data !== undefined) throw new SetupError("that is two dashboards; give a path or --data");
  let one: Found | undefined;
  if (data !== undefined)
    one = await askServer(data).then(({ dataDirectory, link }) => ({ path: dataDirectory, link }));
  else if (path !== undefined) one = await ofMount(locate(path));
  const all = one ? [one] : await ofEveryMount();
  if (json) printJson(one ?? all);
  else print(...all.map((found) => (all.length === 1 ? found.link : `${found.link}  ${found.path}`)));
}
