import { type Client, DEFAULT_SETTINGS, type Settings, startClient } from "../cachemgr/index.js";
import { Files } from "../library/files.js";
import { sleep } from "../platform/clock.js";
import type { LinkSpec } from "../platform/link/spec.js";
import { type SimulatedHost, Simulation, type SimulationOptions } from "../platform/simulated/simulation.js";
import type { Invitation } from "../protocol/invitation.js";
import { type Server, startServer } from "../server/index.js";

export const SERVER_ADDRESS = { host: "10.0.0.1", port: 7600 };
export const DATA_DIRECTORY = "/data";
export const CACHE_DIRECTORY = "/cache";

/** A simulated machine with a cache, and the client that runs on it. */
export class Laptop {
  #running: Files | undefined;

  constructor(
    readonly name: string,
    readonly host: SimulatedHost,
    readonly invitation: Invitation,
    public settings: Settings,
  ) {}

  get files(): Files {
    if (!this.#running) throw new Error(`${this.name} is not running`);
    return this.#running;
  }

  get client(): Client {
    return this.files.client;
  }

  async start(): Promise<this> {
    const { invitation, settings, name } = this;
    const options = { invitation, settings, cacheDirectory: CACHE_DIRECTORY, deviceName: name, uid: 0, gid: 0 };
    this.#running = new Files(await startClient(this.host.boot(), options));
    return this;
  }

  async stop(how: "close" | "kill" | "power"): Promise<void> {
    if (how === "close") await this.client.close();
    if (how === "power") this.host.powerOff();
    else this.host.kill();
    this.#running = undefined;
  }

  async restart(how: "close" | "kill" | "power"): Promise<void> {
    await this.stop(how);
    await this.start();
  }

  cut(on = true): void {
    this.host.interface.cut(on, on);
  }
}

export interface WorldOptions extends SimulationOptions {
  readonly laptopDiskBytes?: number;
}

/** The real server and real clients, on a virtual clock and a simulated network. */
export class World {
  readonly simulation: Simulation;
  readonly serverHost: SimulatedHost;
  readonly laptops: Laptop[] = [];
  #server: Server | undefined;

  constructor(
    seed: number,
    private readonly options: WorldOptions = {},
  ) {
    this.simulation = new Simulation(seed, options);
    this.serverHost = this.simulation.host(SERVER_ADDRESS.host);
  }

  get server(): Server {
    if (!this.#server) throw new Error("the server is not running");
    return this.#server;
  }

  get nowMs(): number {
    return this.simulation.clock.nowMs();
  }

  /** Starts the server, and lets time pass until `scenario` is done. */
  run<T>(scenario: (world: World) => Promise<T>, limitMs = 6 * 3_600_000): Promise<T> {
    return this.simulation.clock.run(
      this.startServer().then(() => scenario(this)),
      limitMs,
    );
  }

  async startServer(): Promise<void> {
    this.#server = await startServer(this.serverHost.boot(), { dataDirectory: DATA_DIRECTORY, listen: SERVER_ADDRESS });
  }

  async stopServer(how: "close" | "kill" | "power"): Promise<void> {
    if (how === "close") await this.#server?.close();
    if (how === "power") this.serverHost.powerOff();
    else this.serverHost.kill();
    this.#server = undefined;
  }

  async laptop(
    name: string,
    link?: LinkSpec | string,
    settings: Partial<Settings> = {},
    { user = name, admin = false }: { user?: string; admin?: boolean } = {},
  ): Promise<Laptop> {
    const invitation = await this.server.invite(user, { admin });
    const host = this.simulation.host(`10.1.${this.laptops.length >> 8}.${this.laptops.length & 255}`, link);
    host.disk.capacityBytes = this.options.laptopDiskBytes ?? host.disk.capacityBytes;
    const laptop = new Laptop(name, host, invitation, { ...DEFAULT_SETTINGS, ...settings });
    this.laptops.push(laptop);
    return laptop.start();
  }

  wait(ms: number): Promise<void> {
    return sleep(this.simulation.clock, ms);
  }
}
