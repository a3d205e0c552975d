import { createSocket, type Socket } from "node:dgram";
import { onTestFinished } from "vitest";
import { type Cluster, Device } from "./cluster.js";

const LOOPBACK = "127.0.0.1";

async function boundSocket(): Promise<Socket> {
  const socket = createSocket({ type: "udp4", recvBufferSize: 2 ** 22 });
  await new Promise<void>((resolve) => socket.bind(0, LOOPBACK, resolve));
  onTestFinished(() => new Promise<void>((resolve) => socket.close(resolve)));
  return socket;
}

/** One device's link to a cluster's server, which can be cut after an exact amount of traffic. */
export class Relay {
  /** Bytes that have reached the server. */
  carried = 0;
  private allowance = Number.POSITIVE_INFINITY;
  private devicePort = 0;

  private constructor(
    private readonly cluster: Cluster,
    private readonly near: Socket,
    far: Socket,
  ) {
    near.on("message", (datagram, { port }) => {
      this.devicePort = port;
      if (this.isCut) return;
      this.allowance -= datagram.length;
      this.carried += datagram.length;
      far.send(datagram, cluster.port, LOOPBACK);
    });
    far.on("message", (datagram) => {
      if (!this.isCut) near.send(datagram, this.devicePort, LOOPBACK);
    });
  }

  /** Lasts until the running test ends. */
  static async to(cluster: Cluster): Promise<Relay> {
    return new Relay(cluster, await boundSocket(), await boundSocket());
  }

  get isCut(): boolean {
    return this.allowance <= 0;
  }

  async mount(name: string): Promise<Device> {
    const url = await this.cluster.invite(name, "--address", `${LOOPBACK}:${this.near.address().port}`);
    return new Device(this.cluster, name, url).mount();
  }

  cut(): void {
    this.allowance = 0;
  }

  /** Carries this many more bytes to the server, and then nothing either way. */
  open(bytes = Number.POSITIVE_INFINITY): void {
    this.allowance = bytes;
  }
}
