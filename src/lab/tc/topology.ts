/** Hosts in network namespaces of our own, joined by shaped links. None of them has a route to a real network. */
import type { LinkSpec } from "../../platform/link/spec.js";
import { SetupError } from "../../protocol/errors.js";
import { Child } from "../child.js";
import { isOrphaned, ownedName } from "../owner.js";
import { Host } from "./host.js";
import { checkTools, configure } from "./iproute.js";
import { addNamespaces, endProcesses, removeNamespaces } from "./namespaces.js";
import type { RelayApi } from "./relay.js";
import { Router } from "./router.js";

/** In 198.18.0.0/15, which is set aside for benchmarks. */
const FAR_ADDRESS = "198.18.0.1";
const MAX_CLIENTS = 1000;
const HOSTS_PER_SUBNET = 250;

export interface ClientHost {
  readonly host: Host;
  /** What shapes its link now, such as "netem and tbf". */
  method(): string;
  /** To another link, or to none. A trace starts from its beginning. */
  reshape(link: LinkSpec | undefined): Promise<void>;
}

function clientAddress(index: number): string {
  return `198.19.${Math.floor(index / HOSTS_PER_SUBNET)}.${(index % HOSTS_PER_SUBNET) + 1}`;
}

/** One far host, and clients that each reach it over a link of their own. It is removed even if this process is killed. */
export class Topology {
  readonly far: Host;
  /** Resolves, with the cause, when the relay has gone: at `close`, or if it fails. */
  readonly ended: Promise<Error>;
  private readonly name = ownedName();
  private readonly relay = new Child<RelayApi>("tc/relay.js", "the link's relay", { parameters: [this.name] });
  private readonly clients: Host[] = [];
  private hasNetem = false;
  /** The latest change to each client. */
  private readonly lastChanges: Promise<unknown>[] = [];
  private closing: Promise<void> | undefined;

  private constructor(private readonly seed: number) {
    this.far = new Host(`${this.name}-far`, FAR_ADDRESS);
    this.ended = this.relay.ended;
  }

  /** Also removes what killed runs have left. `seed` is that of the relay's losses. */
  static async build(seed: number = 1): Promise<Topology> {
    await checkTools();
    // Leftovers that cannot be removed are no obstacle.
    await removeNamespaces(isOrphaned).catch(() => {});
    const topology = new Topology(seed);
    try {
      await topology.buildFarHost();
      return topology;
    } catch (error) {
      await topology.close().catch(() => {});
      throw error;
    }
  }

  addClient(link?: LinkSpec): Promise<ClientHost> {
    const index = this.lastChanges.length;
    return this.inTurn(index, async () => {
      const { name, far, hasNetem } = this;
      if (index >= MAX_CLIENTS) throw new SetupError(`tc shapes links for at most ${MAX_CLIENTS} clients; use fewer`);
      const near = new Host(`${name}-near${index}`, clientAddress(index));
      this.clients.push(near);
      const namespace = `${name}-router${index}`;
      const relay = (spec: LinkSpec): Promise<void> => this.relay.call("shape", namespace, spec, this.seed + index);
      const router = new Router({ namespace, near, far, farDevice: `link${index}`, hasNetem, relay });
      await router.build();
      await router.reshape(link);
      return {
        host: near,
        method: () => router.method,
        reshape: (next) => this.inTurn(index, () => router.reshape(next)),
      };
    });
  }

  /** Ends the programs on the clients, which can still say goodbye to the far host, and then removes everything. */
  close(): Promise<void> {
    this.closing ??= Promise.all(this.lastChanges)
      .then(() => endProcesses(this.clients.map(({ namespace }) => namespace)))
      .then(() => removeNamespaces((name) => name.startsWith(`${this.name}-`)))
      .finally(() => {
        this.relay.kill();
        return this.ended;
      });
    return this.closing;
  }

  private async buildFarHost(): Promise<void> {
    const { namespace, address } = this.far;
    await this.relay.call("ready");
    await addNamespaces([namespace]);
    await configure("ip", namespace, [
      ["link", "set", "lo", "up"],
      ["address", "add", address, "dev", "lo"],
    ]);
    const trial = [
      ["qdisc", "add", "dev", "lo", "root", "netem"],
      ["qdisc", "delete", "dev", "lo", "root"],
    ];
    this.hasNetem = await configure("tc", namespace, trial).then(
      () => true,
      () => false,
    );
  }

  private inTurn<T>(client: number, change: () => Promise<T>): Promise<T> {
    const result = Promise.resolve(this.lastChanges[client]).then(() => {
      if (this.closing) throw new Error("the topology is closed");
      return change();
    });
    this.lastChanges[client] = result.catch(() => {});
    return result;
  }
}
