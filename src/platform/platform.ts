import type { Clock } from "./clock.js";
import type { Database } from "./database.js";
import type { Disk } from "./disk.js";
import type { Network } from "./network.js";
import type { Random } from "./random.js";

/** A pure function that may run on another thread. Its input and output must survive a structured clone. */
export interface Task<Input, Output> {
  /** The URL of the module that exports `run` under `name`. */
  readonly module: string;
  readonly name: string;
  readonly run: (input: Input) => Output;
}

export interface WorkerPool {
  /** How many tasks can run at once. One if it is not given. */
  readonly threads?: number;
  /** Buffers arrive as plain `Uint8Array`s. Those in `transfer` are moved, not copied: the caller loses them. */
  run<Input, Output>(task: Task<Input, Output>, input: Input, transfer?: readonly ArrayBuffer[]): Promise<Output>;
}

export type LogMethod = (fields: Record<string, unknown>, message: string) => void;

export interface Logger {
  readonly debug: LogMethod;
  readonly info: LogMethod;
  readonly warn: LogMethod;
  readonly error: LogMethod;
}

/** All that a client or a server may touch of the world. */
export interface Platform {
  readonly clock: Clock;
  readonly random: Random;
  readonly network: Network;
  readonly disk: Disk;
  readonly workers: WorkerPool;
  readonly logger: Logger;
  /** Opens or creates a database. Several processes may have one open. */
  openDatabase(path: string): Database;
}
