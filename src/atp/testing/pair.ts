/** Two endpoints on a virtual clock, for tests. */
import type { LinkSpec } from "../../platform/link/spec.js";
import type { Address, DatagramSocket } from "../../platform/network.js";
import { type SimulatedInterface, SimulatedNetwork } from "../../platform/simulated/network.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { VirtualClock } from "../../platform/simulated/virtual-clock.js";
import { type Connection, Endpoint, type EndpointOptions, generateKeyPair, type KeyPair } from "../index.js";
import { BusyHost, type Load } from "./busy-host.js";
import type { Obstacle } from "./obstacles.js";

export const SERVER: Address = { host: "10.0.0.1", port: 7000 };
export const NOTHING = Buffer.alloc(0);

type Overrides = Partial<Omit<EndpointOptions, "socket">>;

export interface Pair {
  readonly client: Connection;
  readonly server: Connection;
}

export class World {
  readonly clock = new VirtualClock();
  readonly random: SeededRandom;
  readonly network: SimulatedNetwork;
  readonly serverHost: SimulatedInterface;
  readonly clientHost: SimulatedInterface;
  readonly serverKeys: KeyPair;
  readonly accepted: Connection[] = [];
  /** Sees every datagram that an endpoint sends. */
  tap: ((datagram: Buffer, to: Address) => void) | undefined;
  /** Makes the hosts of later endpoints busy. */
  load: Load | undefined;
  /** What datagrams meet on each way, before the link and after it. */
  readonly obstacles: Record<"up" | "down", { before?: Obstacle; after?: Obstacle }> = { up: {}, down: {} };

  constructor(link: string | LinkSpec = "1MB/s,20ms", seed: number = 1) {
    this.random = new SeededRandom(seed);
    this.network = new SimulatedNetwork(this.clock, this.random.fork());
    this.serverHost = this.network.host(SERVER.host);
    this.clientHost = this.network.host("10.0.1.2", link);
    this.serverKeys = generateKeyPair(this.random);
  }

  async listen(overrides: Overrides = {}): Promise<Endpoint> {
    return this.endpoint(await this.serverHost.bind(SERVER), {
      keys: this.serverKeys,
      listener: {
        admit: async (_key, payload) => ({ accept: true, payload }),
        connected: (connection) => this.accepted.push(connection),
      },
      ...overrides,
    });
  }

  async clientEndpoint(overrides: Overrides = {}): Promise<Endpoint> {
    return this.endpoint(await this.clientHost.bind({ host: "0.0.0.0", port: 0 }), overrides);
  }

  /** Connects a new client to a server that listens already. */
  async connect(overrides: Overrides = {}): Promise<Pair> {
    const endpoint = await this.clientEndpoint(overrides);
    const index = this.accepted.length;
    const connecting = endpoint.connect(SERVER, this.serverKeys.publicKey, NOTHING, { timeoutMs: 60_000 });
    const { connection } = await this.clock.run(connecting);
    await this.until(() => this.accepted.length > index);
    return { client: connection, server: this.accepted[index] as Connection };
  }

  async pair(overrides: Overrides = {}): Promise<Pair> {
    await this.listen(overrides);
    return this.connect(overrides);
  }

  /** Returns how long it took. */
  async until(condition: () => boolean, limitMs: number = 600_000): Promise<number> {
    const startMs = this.clock.nowMs();
    const met = new Promise<void>((resolve) => {
      const look = (): void => {
        if (condition()) resolve();
        else this.clock.after(Math.max(1, (this.clock.nowMs() - startMs) / 200), look);
      };
      look();
    });
    await this.clock.run(met, limitMs);
    return this.clock.nowMs() - startMs;
  }

  private endpoint(inner: DatagramSocket, overrides: Overrides): Endpoint {
    const { up, down } = this.obstacles;
    const [out, back] = inner.address.host === SERVER.host ? [down, up] : [up, down];
    const socket: DatagramSocket = {
      ...inner,
      send: (datagram, to) => {
        this.tap?.(datagram, to);
        if (out.before) out.before(datagram, () => inner.send(datagram, to));
        else inner.send(datagram, to);
      },
      onDatagram: (receive) =>
        inner.onDatagram((datagram, from) => {
          if (back.after) back.after(datagram, () => receive(datagram, from));
          else receive(datagram, from);
        }),
    };
    const random = this.random.fork();
    const busy = this.load && new BusyHost(this.clock, random.fork(), this.load);
    const host = busy ? { socket: busy.wrap(socket), clock: busy } : { socket, clock: this.clock };
    return new Endpoint({ ...host, random, keys: generateKeyPair(random), ...overrides });
  }
}
