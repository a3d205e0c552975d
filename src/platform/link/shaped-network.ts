import type { Clock } from "../clock.js";
import type { Address, DatagramSocket, Network } from "../network.js";
import type { Random } from "../random.js";
import { Link, wireBytes } from "./link.js";
import type { LinkSpec } from "./spec.js";

/** Puts every socket of another network behind one emulated link, inside the process. */
export class ShapedNetwork implements Network {
  private readonly link: Link;

  constructor(
    private readonly inner: Network,
    clock: Clock,
    random: Random,
    spec: LinkSpec,
  ) {
    this.link = new Link(clock, random, spec);
  }

  reshape(spec: LinkSpec): void {
    this.link.reshape(spec);
  }

  resolve(host: string): Promise<string[]> {
    return this.inner.resolve(host);
  }

  async bind(address: Address): Promise<DatagramSocket> {
    return new ShapedSocket(await this.inner.bind(address), this.link);
  }
}

class ShapedSocket implements DatagramSocket {
  private closing: Promise<void> | undefined;

  constructor(
    private readonly inner: DatagramSocket,
    private readonly link: Link,
  ) {}

  get address(): Address {
    return this.inner.address;
  }

  send(datagram: Buffer, to: Address): void {
    if (this.closing) return;
    this.link.carry("up", wireBytes(datagram, to.host), () => this.inner.send(datagram, to));
  }

  onDatagram(receive: (datagram: Buffer, from: Address) => void): void {
    this.inner.onDatagram((datagram, from) =>
      this.link.carry("down", wireBytes(datagram, from.host), () => {
        if (!this.closing) receive(datagram, from);
      }),
    );
  }

  /** What was sent before has left the host, so the socket stays until the link has carried it. */
  close(): Promise<void> {
    this.closing ??= this.link.drained().then(() => this.inner.close());
    return this.closing;
  }
}
