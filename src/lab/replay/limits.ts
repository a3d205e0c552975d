/** Quick refusals of a replay that could not finish. */
import { statfsSync } from "node:fs";
import { formatBytes } from "../../platform/units.js";
import { SetupError } from "../../protocol/errors.js";
import type { Trace } from "../traces/trace.js";
import { preparedBytes } from "./index.js";

/** A simulation holds the server's copy and two clients' in memory. */
const MAX_SIMULATED_BYTES = 1024 ** 3;
/** Its server keeps replaced versions for a while. */
const MAX_SIMULATED_WRITE_BYTES = 4 * 1024 ** 3;
const MAX_DAYS = 7;

function checkRoom(trace: Trace, bytes: number, roomBytes: number, room: string): void {
  if (bytes <= roomBytes) return;
  const need = `the trace's files need ${formatBytes(bytes)}, and ${room} ${formatBytes(roomBytes)}`;
  throw new SetupError(
    `${need}; leave out the large ones (up to ${formatBytes(trace.largestBytes)}), as with --max-file-size 4MB`,
  );
}

export function checkSimulationRoom(trace: Trace): void {
  checkRoom(trace, Math.max(preparedBytes(trace), trace.largestBytes), MAX_SIMULATED_BYTES, "a simulation holds");
  if (trace.writtenBytes > MAX_SIMULATED_WRITE_BYTES) {
    const need = `the trace writes ${formatBytes(trace.writtenBytes)}, and a simulation takes ${formatBytes(MAX_SIMULATED_WRITE_BYTES)}`;
    throw new SetupError(`${need}; replay it without --simulate`);
  }
}

export function checkDiskRoom(trace: Trace, directory: string, copies: number): void {
  const { bavail, blocks, bsize } = statfsSync(directory);
  // Some FUSE file systems report no size at all.
  if (blocks > 0) checkRoom(trace, copies * preparedBytes(trace), bavail * bsize, `${directory} has room for`);
}

export function checkDuration(trace: Trace, timeScale: number): void {
  if (trace.durationMs * timeScale > MAX_DAYS * 86_400_000)
    throw new SetupError(`the replay would last over ${MAX_DAYS} days; give a smaller --time-scale`);
}
