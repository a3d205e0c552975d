import { settleHeap, tuneEngine } from "../platform/real/engine.js";
import { stopRequested } from "./lifetime.js";
import { loggingPlatform } from "./logging.js";
import { print } from "./output.js";
import { describeFarewell } from "./reports.js";
import { type MountPlan, RunningMount } from "./running-mount.js";

/** Gives this process over to one mount, until it is unmounted or a signal arrives. `onReady` gets its page's link. */
export async function serveMount(plan: MountPlan, onReady: (dashboard?: string) => void): Promise<void> {
  const platform = loggingPlatform();
  // The working directory may be where the mount will be, or in another that someone wants to unmount.
  process.chdir("/");
  const stop = stopRequested();
  tuneEngine();
  const running = await RunningMount.start(platform, plan, stop);
  settleHeap();
  onReady(running.dashboard?.link);
  print(...describeFarewell(plan, await Promise.race([running.ended, stop.then(() => running.stop())])));
}
