import type { Clock } from "../clock.js";
import { Link, wireBytes } from "../link/link.js";
import { type LinkSpec, parseLinkSpec } from "../link/spec.js";
import type { Address, DatagramSocket, Network } from "../network.js";
import type { Random } from "../random.js";

/** The delay between any two hosts, on top of their own links. */
const BACKBONE_MS = 0.05;
const FIRST_EPHEMERAL_PORT = 32768;
const PORTS = 65536;
const WILDCARDS = ["0.0.0.0", "::"];
const LOOPBACKS = ["127.0.0.1", "::1"];

/** Each is the chance for one datagram, in either direction, except `reorderMs`: the most by which one is delayed. */
export interface Faults {
  readonly loss?: number;
  readonly duplicate?: number;
  readonly reorderMs?: number;
  readonly corrupt?: number;
}

/** Hosts on a perfect backbone, each behind a link of its own or none. */
export class SimulatedNetwork {
  private readonly routes = new Map<string, SimulatedInterface>();

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
  ) {}

  host(ip: string, link?: LinkSpec | string): SimulatedInterface {
    const host = new SimulatedInterface(this.clock, this.random, this.routes, ip);
    if (link !== undefined) host.reshape(link);
    return host;
  }
}

export class SimulatedInterface implements Network {
  /** With IP and UDP headers: what the host put on its link, and what came off it. */
  sentBytes = 0;
  receivedBytes = 0;
  private link: Link | undefined;
  private faults: Faults | undefined;
  private isCut = { up: false, down: false };
  private nextPort = FIRST_EPHEMERAL_PORT;
  private readonly receivers = new Map<number, { receive?: (datagram: Buffer, from: Address) => void }>();

  constructor(
    private readonly clock: Clock,
    private readonly random: Random,
    private readonly routes: Map<string, SimulatedInterface>,
    private currentIp: string,
  ) {
    this.roam(currentIp);
  }

  get ip(): string {
    return this.currentIp;
  }

  reshape(link: LinkSpec | string | undefined): void {
    const spec = typeof link === "string" ? parseLinkSpec(link) : link;
    if (!spec) this.link = undefined;
    else if (this.link) this.link.reshape(spec);
    else this.link = new Link(this.clock, this.random, spec);
  }

  /** True drops everything in that direction, including what is on the link now. */
  cut(up: boolean, down: boolean): void {
    this.isCut = { up, down };
  }

  /** Moves to another address. Sockets stay open, and datagrams for the old address are lost. */
  roam(ip: string): void {
    if ((this.routes.get(ip) ?? this) !== this) throw new Error(`another simulated host has the address ${ip}`);
    this.routes.delete(this.currentIp);
    this.routes.set(ip, this);
    this.currentIp = ip;
  }

  /** Replaces the earlier faults, so `disturb({})` heals. */
  disturb(faults: Faults): void {
    this.faults = Object.values(faults).some(Boolean) ? faults : undefined;
  }

  /** Closes every socket without a word, as the death of a process does. */
  closeAll(): void {
    this.receivers.clear();
  }

  async resolve(host: string): Promise<string[]> {
    if (host === "localhost") return ["127.0.0.1"];
    if (/^[\d.]+$|:/.test(host)) return [host];
    throw failure("ENOTFOUND", `no simulated host is named ${host}`);
  }

  async bind(address: Address): Promise<DatagramSocket> {
    if (![this.currentIp, ...WILDCARDS, ...LOOPBACKS].includes(address.host)) {
      throw failure("EADDRNOTAVAIL", `${address.host} is not an address of this host`);
    }
    const port = address.port || this.freePort();
    if (this.receivers.has(port)) throw failure("EADDRINUSE", `port ${port} is in use`);
    const receiver: { receive?: (datagram: Buffer, from: Address) => void } = {};
    this.receivers.set(port, receiver);
    const isOpen = (): boolean => this.receivers.get(port) === receiver;
    return {
      address: { host: address.host, port },
      send: (datagram, to) => {
        if (isOpen()) this.send(datagram, port, to);
      },
      onDatagram: (receive) => {
        receiver.receive = receive;
      },
      close: async () => {
        if (isOpen()) this.receivers.delete(port);
      },
    };
  }

  private freePort(): number {
    for (let tries = FIRST_EPHEMERAL_PORT; tries < PORTS; tries++) {
      const port = this.nextPort;
      this.nextPort = port + 1 < PORTS ? port + 1 : FIRST_EPHEMERAL_PORT;
      if (!this.receivers.has(port)) return port;
    }
    throw failure("EADDRINUSE", "every port is in use");
  }

  private send(datagram: Buffer, port: number, to: Address): void {
    if (LOOPBACKS.includes(to.host)) {
      this.clock.after(BACKBONE_MS, () => this.receivers.get(to.port)?.receive?.(datagram, { host: to.host, port }));
      return;
    }
    const from = { host: this.currentIp, port };
    this.sentBytes += wireBytes(datagram, to.host);
    this.cross("up", datagram, to, (sent) => {
      this.clock.after(BACKBONE_MS, () => this.routes.get(to.host)?.receive(sent, from, to));
    });
  }

  private receive(datagram: Buffer, from: Address, to: Address): void {
    this.cross("down", datagram, to, (arrived) => {
      if (to.host !== this.currentIp) return;
      this.receivedBytes += wireBytes(arrived, to.host);
      this.receivers.get(to.port)?.receive?.(arrived, from);
    });
  }

  private cross(way: "up" | "down", datagram: Buffer, to: Address, deliver: (datagram: Buffer) => void): void {
    if (this.isCut[way]) return;
    const arrive = (): void => {
      if (this.isCut[way]) return;
      if (this.faults) this.mistreat(datagram, this.faults, deliver);
      else deliver(datagram);
    };
    if (this.link) this.link.carry(way, wireBytes(datagram, to.host), arrive);
    else arrive();
  }

  private mistreat(datagram: Buffer, faults: Faults, deliver: (datagram: Buffer) => void): void {
    const happens = (chance: number = 0): boolean => chance > 0 && this.random.fraction() < chance;
    if (happens(faults.loss)) return;
    for (let copies = happens(faults.duplicate) ? 2 : 1; copies > 0; copies--) {
      const copy = Buffer.from(datagram);
      if (copy.length > 0 && happens(faults.corrupt)) {
        const bit = Math.floor(this.random.fraction() * copy.length * 8);
        copy.writeUInt8(copy.readUInt8(bit >> 3) ^ (1 << (bit & 7)), bit >> 3);
      }
      if (faults.reorderMs) this.clock.after(this.random.fraction() * faults.reorderMs, () => deliver(copy));
      else deliver(copy);
    }
  }
}

function failure(code: string, message: string): Error {
  return Object.assign(new Error(`${code}: ${message}`), { code });
}
