/** The background process of `mfs mount --daemon`. Its parent sends the plan, and waits to hear how the start went. */
import { once } from "node:events";
import { describeError } from "./lifetime.js";
import { serveMount } from "./serve-mount.js";

export interface DaemonReport {
  /** Absent when the mount is ready. */
  readonly error?: string;
  readonly dashboard?: string;
}

function tellParent(report: DaemonReport): Promise<unknown> {
  return new Promise((resolve) => (process.connected ? process.send?.(report, resolve) : resolve(undefined)));
}

export async function runDaemon(): Promise<void> {
  // The output is a log file, where a crash should leave its stack.
  process.on("uncaughtExceptionMonitor", (error) => console.error(error));
  try {
    const [plan] = await once(process, "message");
    await serveMount(plan, (dashboard) => void tellParent({ dashboard }));
  } catch (error) {
    await tellParent({ error: describeError(error) });
    throw error;
  }
}
