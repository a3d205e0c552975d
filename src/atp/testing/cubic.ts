/** A model of a TCP CUBIC upload (RFC 9438), to compete with on a simulated link. */
import type { World } from "./pair.js";
import { SERVER } from "./pair.js";

const SEGMENT_BYTES = 1472;
const SCALE = 0.4;
const BACK_OFF = 0.7;
const TIMEOUT_MS = 1000;

export interface CubicFlow {
  deliveredBytes: number;
  isStopped: boolean;
}

export async function startCubic({ clock, clientHost, serverHost }: World): Promise<CubicFlow> {
  const sink = await serverHost.bind({ host: SERVER.host, port: 0 });
  const source = await clientHost.bind({ host: "0.0.0.0", port: 0 });
  const flow = { deliveredBytes: 0, isStopped: false };
  let [window, renoWindow, peak, epochMs, heardMs] = [10, 0, 0, 0, clock.nowMs()];
  let [next, acked, recoverAt] = [0, 0, 0];

  const fill = (): void => {
    while (!flow.isStopped && next - acked < window) {
      const segment = Buffer.alloc(SEGMENT_BYTES);
      segment.writeUInt32LE(next++);
      source.send(segment, sink.address);
    }
  };
  const grow = (): void => {
    const seconds = (clock.nowMs() - epochMs) / 1000 - Math.cbrt((peak * (1 - BACK_OFF)) / SCALE);
    renoWindow += (3 * (1 - BACK_OFF)) / (1 + BACK_OFF) / window;
    const target = Math.max(renoWindow, Math.min(1.5 * window, peak + SCALE * seconds ** 3));
    window += peak === 0 ? 1 : Math.max(0, target - window) / window;
  };
  const watch = (): void => {
    if (clock.nowMs() - heardMs > TIMEOUT_MS) acked = next;
    fill();
    if (!flow.isStopped) clock.after(TIMEOUT_MS, watch);
  };
  sink.onDatagram((segment, from) => {
    flow.deliveredBytes += SEGMENT_BYTES + 28;
    sink.send(segment.subarray(0, 24), from);
  });
  source.onDatagram((ack) => {
    const number = ack.readUInt32LE();
    heardMs = clock.nowMs();
    if (number > acked && acked >= recoverAt) {
      [peak, epochMs, recoverAt] = [window, heardMs, next];
      window = Math.max(2, BACK_OFF * window);
      renoWindow = window;
    } else if (number >= recoverAt) grow();
    acked = number + 1;
    fill();
  });
  watch();
  return flow;
}
