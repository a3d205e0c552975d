import type { Client, ClientStatus } from "../cachemgr/client.js";
import type { Clock } from "../platform/clock.js";
import { codeOf } from "../protocol/errors.js";
import { PATIENCE_MS } from "../protocol/limits.js";

const CHECK_INTERVAL_MS = 250;
/** With a server that answers, a pause this long is its disk or a bad patch of the link. */
const CONNECTED_PATIENCE_MS = 15_000;

function positionOf({ unsent, queues }: ClientStatus): string {
  return [unsent.updates, unsent.bytes, ...queues.map(({ sentBytes }) => sentBytes)].join();
}

/** Sends what is unsent for as long as that makes progress, within `timeoutMs`. */
export async function drain(client: Client, clock: Clock, timeoutMs: number, signal: AbortSignal): Promise<void> {
  const first = client.status();
  if (first.unsent.updates === 0 || timeoutMs === 0) return;
  const stop = new AbortController();
  const startMs = clock.nowMs();
  let last = { position: positionOf(first), atMs: startMs };
  const check = (): void => {
    const status = client.status();
    const position = positionOf(status);
    const nowMs = clock.nowMs();
    const isConnected = status.link.state === "connected";
    if (isConnected && position !== last.position) last = { position, atMs: nowMs };
    const isStalled = nowMs - last.atMs >= (isConnected ? CONNECTED_PATIENCE_MS : PATIENCE_MS);
    if (isStalled || signal.aborted || nowMs - startMs >= timeoutMs) stop.abort();
    else timer = clock.after(CHECK_INTERVAL_MS, check);
  };
  let timer = clock.after(CHECK_INTERVAL_MS, check);
  try {
    await client.sync(stop.signal);
  } catch (error) {
    // A revoked device can send nothing, and must still be able to unmount.
    if (codeOf(error) !== "EINTR" && codeOf(error) !== "EACCES") throw error;
  } finally {
    timer.cancel();
  }
}
