import type { LinkSpec } from "../link/spec.js";
import type { Address, Cipher, DatagramSocket, Network } from "../network.js";
import type { Logger, LogMethod, Platform } from "../platform.js";
import { SimulatedDisk } from "./disk.js";
import { type SimulatedInterface, SimulatedNetwork } from "./network.js";
import { SimulatedProcess } from "./process.js";
import { SeededRandom } from "./seeded-random.js";
import { VirtualClock } from "./virtual-clock.js";
import { SimulatedWorkerPool } from "./worker-pool.js";

const MAX_LOG_ENTRIES = 20_000;

/** Leaves packets as long as they would be, so that every time is the same. */
const CLEAR_TEXT: Cipher = {
  seal: (sealed, plain) => sealed.set(plain),
  open: (plain, sealed) => plain.set(sealed.subarray(0, plain.length)),
};

export interface SimulationOptions {
  /** Saves the work of encrypting packets. Not for a run that damages them, since nothing would notice. */
  readonly isClearText?: boolean;
}

export interface LogEntry {
  readonly level: keyof Logger;
  readonly message: string;
  readonly fields: Record<string, unknown>;
}

/** A network whose sockets are deaf and dumb while `process` sleeps, and once it is dead. */
function networkFor(process: SimulatedProcess, network: Network, standInCipher: Cipher | undefined): Network {
  const whileAlive = <T>(start: () => Promise<T>): Promise<T> => (process.isAlive ? start() : new Promise(() => {}));
  const bind = async (address: Address): Promise<DatagramSocket> => {
    const socket = await network.bind(address);
    return {
      get address(): Address {
        return socket.address;
      },
      standInCipher,
      send: (datagram, to) => {
        if (process.isRunning) socket.send(datagram, to);
      },
      onDatagram: (receive) =>
        socket.onDatagram((datagram, from) => {
          if (process.isRunning) receive(datagram, from);
        }),
      close: () => (process.isAlive ? socket.close() : Promise.resolve()),
    };
  };
  return {
    bind: (address) => whileAlive(() => bind(address)),
    resolve: (host) => whileAlive(() => network.resolve(host)),
  };
}

/** A machine: one network interface, one disk, and the processes that run on it. */
export class SimulatedHost {
  readonly interface: SimulatedInterface;
  readonly disk: SimulatedDisk;
  /** The latest that its processes have logged. */
  logs: LogEntry[] = [];
  private readonly processes: SimulatedProcess[] = [];

  constructor(
    private readonly clock: VirtualClock,
    private readonly random: SeededRandom,
    networkInterface: SimulatedInterface,
    private readonly options: SimulationOptions,
  ) {
    this.interface = networkInterface;
    this.disk = new SimulatedDisk(random.fork());
  }

  /** Starts a new process. */
  boot(): Platform {
    const process = new SimulatedProcess(this.clock);
    this.processes.push(process);
    const log =
      (level: keyof Logger): LogMethod =>
      (fields, message) => {
        if (!process.isAlive) return;
        if (this.logs.length >= MAX_LOG_ENTRIES) this.logs.splice(0, MAX_LOG_ENTRIES / 2);
        this.logs.push({ level, message, fields });
      };
    return {
      clock: process,
      random: this.random.fork(),
      network: networkFor(process, this.interface, this.options.isClearText ? CLEAR_TEXT : undefined),
      disk: this.disk.viewFor(process),
      workers: new SimulatedWorkerPool(process),
      logger: { debug: log("debug"), info: log("info"), warn: log("warn"), error: log("error") },
      openDatabase: (path) => this.disk.openDatabase(process, path),
    };
  }

  /**
   * `kill -9` of every process. Timers, sockets, locks and pending syncs stop for ever, and any further use of the disk
   * throws `EIO`. Files and databases keep everything.
   */
  kill(): void {
    for (const process of this.processes.splice(0)) process.kill();
    this.interface.closeAll();
  }

  /** Kills every process, then discards or tears what was not synced. */
  powerOff(): void {
    this.kill();
    this.disk.losePower();
  }

  /** For `ms`, timers do not fire and datagrams are lost. */
  sleep(ms: number): void {
    for (const process of this.processes) process.sleepUntil(this.clock.nowMs() + ms);
  }
}

/** Hosts on one network and one virtual clock. The same seed gives the same run. */
export class Simulation {
  readonly clock = new VirtualClock();
  readonly random: SeededRandom;
  readonly network: SimulatedNetwork;

  constructor(
    seed: number,
    private readonly options: SimulationOptions = {},
  ) {
    this.random = new SeededRandom(seed);
    this.network = new SimulatedNetwork(this.clock, this.random.fork());
  }

  host(ip: string, link?: LinkSpec | string): SimulatedHost {
    return new SimulatedHost(this.clock, this.random.fork(), this.network.host(ip, link), this.options);
  }
}
