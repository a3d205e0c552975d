import { createSocket, type Socket } from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { isIP } from "node:net";
import type { Address, DatagramSocket, Network } from "../network.js";
import { systemError } from "../system-error.js";
import { bindOffloadSocket } from "./offload-socket.js";
import { hostFor, plainHost } from "./socket-address.js";

/** The kernel lowers this to `net.core.rmem_max` and `wmem_max`. */
const SOCKET_BUFFER_BYTES = 8 * 1024 * 1024;
/** Datagrams that may wait in the process while the kernel's buffer is full. */
const MAX_WAITING_DATAGRAMS = 4096;

/** One that is bound to `::` talks to IPv4 peers too, and reports them by their IPv4 addresses. */
class RealSocket implements DatagramSocket {
  readonly address: Address;
  private readonly isIpv6: boolean;
  private closed?: Promise<void>;

  constructor(private readonly socket: Socket) {
    const { address, port, family } = socket.address();
    this.address = { host: address, port };
    this.isIpv6 = family === "IPv6";
    socket.on("error", () => {});
  }

  send(datagram: Buffer, to: Address): void {
    try {
      if (this.closed || this.socket.getSendQueueCount() >= MAX_WAITING_DATAGRAMS) return;
      this.socket.send(datagram, to.port, hostFor(this.isIpv6, to.host));
    } catch {
      // A port that cannot be sent to, such as a forged source port of 0, is loss like any other.
    }
  }

  onDatagram(receive: (datagram: Buffer, from: Address) => void): void {
    this.socket.removeAllListeners("message");
    this.socket.on("message", (datagram, { address, port }) => {
      receive(datagram, { host: this.isIpv6 ? plainHost(address) : address, port });
    });
  }

  close(): Promise<void> {
    this.closed ??= new Promise((resolve) => this.socket.close(resolve));
    return this.closed;
  }
}

export class RealNetwork implements Network {
  /** Without `offload`, or where the kernel lacks it, sockets are those of `node:dgram`. */
  constructor(private readonly offload: boolean = process.env.MFS_UDP_OFFLOAD !== "off") {}

  async bind({ host, port }: Address): Promise<DatagramSocket> {
    const family = isIP(host);
    if (family === 0) throw systemError("EINVAL", `${host} is not a numeric address`);
    const offloading = this.offload && bindOffloadSocket({ host, port }, family === 6, SOCKET_BUFFER_BYTES);
    if (offloading) return offloading;
    const socket = createSocket({
      type: family === 6 ? "udp6" : "udp4",
      // Addresses are numeric already. Node's own lookup would cost each datagram a parse and a tick.
      lookup: (numeric, _options, done) => done(null, numeric, family),
    });
    try {
      await Promise.all([once(socket, "listening"), socket.bind({ address: host, port, exclusive: true })]);
      socket.setRecvBufferSize(SOCKET_BUFFER_BYTES);
      socket.setSendBufferSize(SOCKET_BUFFER_BYTES);
    } catch (error) {
      socket.close();
      throw error;
    }
    return new RealSocket(socket);
  }

  async resolve(host: string): Promise<string[]> {
    if (isIP(host)) return [host];
    return [...new Set((await lookup(host, { all: true })).map(({ address }) => address))];
  }
}
