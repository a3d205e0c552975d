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
  /** Like a client's, it takes an answer from any address: a server that has several may answer from another. */
  private readonly open: Socket;
  /** Only a connected socket hears of the ICMP errors that its datagrams draw. */
  private readonly connected: Socket;
  private readonly connecting: Promise<Error | undefined>;

  constructor(private readonly to: Address) {
    const newSocket = (): Socket => createSocket(isIPv6(to.host) ? "udp6" : "udp4").on("error", () => {});
    [this.open, this.connected] = [newSocket(), newSocket()];
    this.connecting = new Promise((resolve) => this.connected.connect(to.port, to.host, resolve as () => void));
  }

  /** Undefined if none of the `tries` is answered, early or late. */
  async probe(bytes: number, tries: number, intervalMs: number): Promise<Echo | undefined> {
    const refusal = await this.connecting;
    if (refusal) return { errorCode: codeOf(refusal) ?? refusal.message };
    const { open, connected, to } = this;
    const sentAtMs = new Map<string, number>();
    const digestIn = (hint: Buffer): string => hint.toString("hex", PREFIX_BYTES + 1);
    return new Promise((resolve) => {
      const finish = (echo?: Echo): void => {
        clearInterval(timer);
        open.off("message", onMessage);
        connected.off("error", onError);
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
        open.send(hello, to.port, to.host, onError);
        if (bytes === MIN_PROBE_BYTES) connected.send(hello, onError);
      };
      const timer = setInterval(() => (sentAtMs.size < tries ? send() : finish()), intervalMs);
      open.on("message", onMessage);
      connected.on("error", onError);
      send();
    });
  }

  close(): void {
    this.open.close();
    this.connected.close();
  }
}
