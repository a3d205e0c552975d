import type { Clock } from "../clock.js";
import type { Address, Cipher, DatagramSocket, Network } from "../network.js";
import type { Random } from "../random.js";
import { Link, wireBytes } from "./link.js";
import type { LinkSpec } from "./spec.js";

/** Puts every socket of another network behind one emulated link, inside the process. */
export class ShapedNetwork implements Network {
  private link: Link | undefined;

  constructor(
    private readonly inner: Network,
    private readonly clock: Clock,
    private readonly random: Random,
    spec: LinkSpec | undefined,
  ) {
    this.reshape(spec);
  }

  /** Without a `spec`, datagrams pass straight through. */
  reshape(spec: LinkSpec | undefined): void {
    if (spec && this.link) this.link.reshape(spec);
    else this.link = spec && new Link(this.clock, this.random, spec);
  }

  resolve(host: string): Promise<string[]> {
    return this.inner.resolve(host);
  }

  async bind(address: Address): Promise<DatagramSocket> {
    return new ShapedSocket(await this.inner.bind(address), () => this.link);
  }
}

class ShapedSocket implements DatagramSocket {
  private closing: Promise<void> | undefined;

  constructor(
    private readonly inner: DatagramSocket,
    private readonly link: () => Link | undefined,
  ) {}

  get address(): Address {
    return this.inner.address;
  }

  get standInCipher(): Cipher | undefined {
    return this.inner.standInCipher;
  }

  send(datagram: Buffer, to: Address): void {
    if (this.closing) return;
    this.carry("up", wireBytes(datagram, to.host), () => this.inner.send(datagram, to));
  }

  onDatagram(receive: (datagram: Buffer, from: Address) => void): void {
    this.inner.onDatagram((borrowed, from) => {
      const datagram = Buffer.from(borrowed);
      this.carry("down", wireBytes(datagram, from.host), () => {
        if (!this.closing) receive(datagram, from);
      });
    });
  }

  /** What was sent before has left the host, so the socket stays until the link has carried it. */
  close(): Promise<void> {
    this.closing ??= Promise.resolve(this.link()?.drained()).then(() => this.inner.close());
    return this.closing;
  }

  private carry(way: "up" | "down", bytes: number, deliver: () => void): void {
    const link = this.link();
    if (link) link.carry(way, bytes, deliver);
    else deliver();
  }
}
