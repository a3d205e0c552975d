import { tuneEngine } from "../platform/real/engine.js";
import { stopRequested } from "./lifetime.js";
import { loggingPlatform } from "./logging.js";
import { print } from "./output.js";
import { describeFarewell } from "./reports.js";
import { type MountPlan, RunningMount } from "./running-mount.js";

/** Gives this process over to one mount, until it is unmounted or a signal arrives. */
export async function serveMount(plan: MountPlan, onReady: () => void): Promise<void> {
  const platform = loggingPlatform();
  // The working directory may be where the mount will be, or in another that someone wants to unmount.
  process.chdir("/");
  const stop = stopRequested();
  tuneEngine();
  const running = await RunningMount.start(platform, plan, stop);
  onReady();
  print(...describeFarewell(plan, await Promise.race([running.ended, stop.then(() => running.stop())])));
}
