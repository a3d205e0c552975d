import { SetupError } from "../../protocol/errors.js";
import { ask, DeadMountError } from "../control/ask.js";
import { freeKilledMount } from "../killed-mount.js";
import { allMounts, locate, type MountLocation, mountOf } from "../locate.js";
import { print, printJson } from "../output.js";
import { withProgress } from "../progress.js";
import { recall, rememberedNames } from "../remembered.js";
import { describeFarewell, showingUpload } from "../reports.js";

const DEFAULT_TIMEOUT_MS = 60_000;

interface Options {
  readonly timeout?: number;
  readonly force?: boolean;
  readonly json?: boolean;
}

async function clearDeadMount({ mountPoint, cacheDirectory }: MountLocation, json?: boolean): Promise<void> {
  await (await import("../../fuse/mounting.js")).unmountFromKernel(mountPoint, true);
  if (json) printJson({ mountPoint, cacheDirectory, unsent: null, refused: null });
  else
    print(
      `Unmounted ${mountPoint}, whose process had stopped. Mount it again to send what ${cacheDirectory} may hold.`,
    );
}

/** A mount point at that path comes before a remembered server of that name. */
function mountPointNamedBy(text: string): string {
  if (mountOf(text)?.inner === "" || !rememberedNames().includes(text)) return text;
  const { cacheDirectory } = recall(text);
  const mount = allMounts().findLast((one) => one.cacheDirectory === cacheDirectory);
  if (!mount) throw new SetupError(`${text} is not mounted; "mfs servers" shows which are`);
  return mount.mountPoint;
}

export async function run(path: string, { timeout = DEFAULT_TIMEOUT_MS, force = false, json }: Options): Promise<void> {
  const { mountPoint, cacheDirectory, inner } = locate(mountPointNamedBy(path));
  if (inner !== "") throw new SetupError(`${path} is not a mount point; to unmount what it is in, name ${mountPoint}`);
  const mount = { mountPoint, cacheDirectory };
  // This process must not be what keeps the mount busy.
  process.chdir("/");
  if (await freeKilledMount(mount)) return clearDeadMount(mount, json);
  try {
    const left = await withProgress((show) =>
      ask(mount, { command: "unmount", force, timeoutMs: timeout }, { onProgress: showingUpload(show) }),
    );
    if (json) printJson({ ...mount, ...left });
    else print(...describeFarewell(mount, left));
  } catch (error) {
    if (!(error instanceof DeadMountError) || !allMounts().some((other) => other.mountPoint === mountPoint))
      throw error;
    await clearDeadMount(mount, json);
  }
}
