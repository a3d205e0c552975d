import type { Logger, Platform } from "../platform.js";
import { RealClock } from "./clock.js";
import { openSqliteDatabase } from "./database.js";
import { RealDisk } from "./disk.js";
import { RealNetwork } from "./network.js";
import { realRandom } from "./random.js";
import { RealWorkerPool } from "./worker-pool.js";

const SILENT: Logger = { debug: () => {}, info: () => {}, warn: () => {}, error: () => {} };

/** This machine. Nothing is logged unless a logger is given. `close` ends the worker threads. */
export function realPlatform(options: { logger?: Logger } = {}): Platform & { close(): Promise<void> } {
  const workers = new RealWorkerPool();
  return {
    clock: new RealClock(),
    random: realRandom,
    network: new RealNetwork(),
    disk: new RealDisk(),
    workers,
    logger: options.logger ?? SILENT,
    openDatabase: openSqliteDatabase,
    close: () => workers.close(),
  };
}
