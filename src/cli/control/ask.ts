import { once } from "node:events";
import { Socket } from "node:net";
import { codeOf, SetupError } from "../../protocol/errors.js";
import type { MountLocation } from "../locate.js";
import { withProgress } from "../progress.js";
import type { Progress, Reply, Request, Results } from "./messages.js";
import { openSocketPath } from "./socket-path.js";

/** A mount that is at work reports its progress several times a second. */
const SILENCE_MS = 60_000;

export interface AskOptions {
  readonly onProgress?: (progress: Progress) => void;
  /** Cancels the request, which rejects with the signal's reason. */
  readonly signal?: AbortSignal;
  readonly silenceMs?: number;
}

/** The kernel still lists the mount, but no process answers for it. */
export class DeadMountError extends SetupError {
  constructor(mountPoint: string) {
    super(`the process behind ${mountPoint} has stopped; run "mfs mount" again, which resumes from its cache`);
  }
}

async function dial({ mountPoint, cacheDirectory }: MountLocation): Promise<Socket> {
  try {
    const { path, close } = openSocketPath(cacheDirectory);
    const socket = new Socket();
    await once(socket.connect(path), "connect").finally(close);
    return socket;
  } catch (error) {
    const code = codeOf(error);
    if (code === "ECONNREFUSED" || code === "ENOENT") throw new DeadMountError(mountPoint);
    throw new SetupError(
      `cannot reach the process behind ${mountPoint} (${code}); run this as the user who mounted it`,
    );
  }
}

/** Sends a request to a running mount. */
export async function ask<Asked extends Request>(
  mount: MountLocation,
  request: Asked,
  { onProgress, signal, silenceMs = SILENCE_MS }: AskOptions = {},
): Promise<Results[Asked["command"]]> {
  const socket = await dial(mount);
  const abort = (): void => void socket.destroy(signal?.reason);
  socket.setTimeout(silenceMs, () => {
    socket.destroy(
      new SetupError(`the process behind ${mount.mountPoint} does not answer; resume it, or kill it and mount again`),
    );
  });
  if (signal?.aborted) abort();
  signal?.addEventListener("abort", abort);
  socket.write(`${JSON.stringify(request)}\n`);
  try {
    let unfinished = "";
    for await (const text of socket.setEncoding("utf8")) {
      const lines = (unfinished + text).split("\n");
      unfinished = lines.pop() ?? "";
      for (const line of lines) {
        const reply: Reply<Results[Asked["command"]]> = JSON.parse(line);
        if ("result" in reply) return reply.result;
        if ("error" in reply) throw new SetupError(reply.error);
        onProgress?.(reply.progress);
      }
    }
  } catch (error) {
    if (codeOf(error) !== "ECONNRESET" && codeOf(error) !== "EPIPE") throw error;
  } finally {
    signal?.removeEventListener("abort", abort);
  }
  throw new DeadMountError(mount.mountPoint);
}

/** Sends a request that takes long, and shows the steps that the mount reports. */
export function askWithProgress<Asked extends Request>(
  mount: MountLocation,
  request: Asked,
): Promise<Results[Asked["command"]]> {
  return withProgress((show) => ask(mount, request, { onProgress: ({ step }) => step && show(step) }));
}
