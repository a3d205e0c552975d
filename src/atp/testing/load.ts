/** Traffic for tests of rate control. */
import { sleep } from "../../platform/clock.js";
import type { Connection } from "../index.js";
import type { Pair, World } from "./pair.js";

export const KB = 1024;

export interface Stream {
  isStopped: boolean;
}

/** Keeps `depth` messages on their way. */
export function stream(from: Connection, priority: number = 4, size: number = 128 * KB, depth: number = 8): Stream {
  const data = Buffer.alloc(size);
  const state = { isStopped: false };
  const send = (): void => {
    if (!state.isStopped && !from.isClosed) from.send(data, { priority, onDone: send });
  };
  for (let count = 0; count < depth; count++) send();
  return state;
}

export function receivedBy(connection: Connection): number {
  return connection.stats().receivedBytes.reduce((sum, bytes) => sum + bytes);
}

/** Message bytes a second that reach `connection` over the next `ms`. */
export async function goodput(world: World, connection: Connection, ms: number): Promise<number> {
  const before = receivedBy(connection);
  await world.clock.advance(ms);
  return ((receivedBy(connection) - before) * 1000) / ms;
}

/** Has the server answer each 60-byte request with `replyBytes`, and both sides drop all else. Returns a timed read. */
export function serveReads(world: World, { client, server }: Pair, replyBytes: number = 8 * KB): () => Promise<number> {
  let answered = (): void => {};
  server.onMessage(({ data, priority }) => {
    if (data.length === 60) server.send(Buffer.alloc(replyBytes), { priority });
  });
  client.onMessage(({ data }) => {
    if (data.length === replyBytes) answered();
  });
  return async () => {
    const startMs = world.clock.nowMs();
    await new Promise<void>((resolve) => {
      answered = resolve;
      client.send(Buffer.alloc(60), { priority: 1 });
    });
    return world.clock.nowMs() - startMs;
  };
}

/** Makes reads 200 ms apart. Rates are of the client's link, with headers, in bytes a second. */
export async function timeReads(
  { clock, clientHost }: World,
  read: () => Promise<number>,
  count: number = 30,
): Promise<{ p50Ms: number; p90Ms: number; up: number; down: number }> {
  const [startMs, sent, received] = [clock.nowMs(), clientHost.sentBytes, clientHost.receivedBytes];
  const times: number[] = [];
  while (times.length < count) {
    times.push(await clock.run(read()));
    await clock.run(sleep(clock, 200));
  }
  times.sort((a, b) => a - b);
  const seconds = (clock.nowMs() - startMs) / 1000;
  return {
    p50Ms: times[count >> 1] ?? 0,
    p90Ms: times[Math.ceil(0.9 * count) - 1] ?? 0,
    up: (clientHost.sentBytes - sent) / seconds,
    down: (clientHost.receivedBytes - received) / seconds,
  };
}
