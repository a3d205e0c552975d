import { randomBytes } from "node:crypto";
import { createSocket, type Socket } from "node:dgram";
import { isIPv6 } from "node:net";
import { HINT_BYTES, hintFor } from "../../atp/handshake.js";
import { PacketType, PREFIX_BYTES } from "../../atp/packet.js";
import type { Address } from "../../platform/network.js";
import { codeOf } from "../../protocol/errors.js";

/** The smallest that a server answers. */
export const MIN_PROBE_BYTES = HINT_BYTES;

export type Echo = { readonly roundTripMs: number } | { readonly errorCode: string };

/**
 * Sends datagrams of a chosen size to an MFS server. Each is a hello that cannot be read, which a server answers with a
 * digest of it, keeping nothing. So it needs no key and no invitation, and an answer shows that the whole of it arrived.
 */
export class Prober {
  private readonly socket: Socket;
  private readonly connected: Promise<Error | undefined>;

  constructor({ host, port }: Address) {
    // A connected socket hears of the ICMP errors that its datagrams draw.
    this.socket = createSocket(isIPv6(host) ? "udp6" : "udp4").on("error", () => {});
    this.connected = new Promise((resolve) => this.socket.connect(port, host, (error?: Error) => resolve(error)));
  }

  /** Undefined if none of the `tries` is answered, early or late. */
  async probe(bytes: number, tries: number, intervalMs: number): Promise<Echo | undefined> {
    const refusal = await this.connected;
    if (refusal) return { errorCode: codeOf(refusal) ?? refusal.message };
    const { socket } = this;
    const sentAtMs = new Map<string, number>();
    const digestIn = (hint: Buffer): string => hint.toString("hex", PREFIX_BYTES + 1);
    return new Promise((resolve) => {
      const finish = (echo?: Echo): void => {
        clearInterval(timer);
        socket.off("message", onMessage).off("error", onError);
        resolve(echo);
      };
      const onMessage = (hint: Buffer): void => {
        const atMs = hint[0] === PacketType.hint ? sentAtMs.get(digestIn(hint)) : undefined;
        if (atMs !== undefined) finish({ roundTripMs: performance.now() - atMs });
      };
      const onError = (error: Error | null): void => {
        // A router has given the kernel a lower MTU, so the next try leaves in fragments.
        if (error && codeOf(error) !== "EMSGSIZE") finish({ errorCode: codeOf(error) ?? error.message });
      };
      const send = (): void => {
        const hello = randomBytes(bytes);
        hello[0] = PacketType.hello;
        sentAtMs.set(digestIn(hintFor(hello)), performance.now());
        socket.send(hello, onError);
      };
      const timer = setInterval(() => (sentAtMs.size < tries ? send() : finish()), intervalMs);
      socket.on("message", onMessage).on("error", onError);
      send();
    });
  }

  close(): void {
    this.socket.close();
  }
}
