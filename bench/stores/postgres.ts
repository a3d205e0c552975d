/** A private PostgreSQL cluster on loopback, in a temporary folder. */
import { type ChildProcess, execFile, spawn, spawnSync } from "node:child_process";
import { chownSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { promisify } from "node:util";
import pg from "pg";
import { freePort, stopChild } from "./services.js";

const DEBIAN_FOLDER = "/usr/lib/postgresql";

export function findPrograms(): string | undefined {
  const versions = existsSync(DEBIAN_FOLDER) ? readdirSync(DEBIAN_FOLDER).sort((a, b) => Number(b) - Number(a)) : [];
  const folders = [
    ...versions.map((version) => `${DEBIAN_FOLDER}/${version}/bin`),
    ...(process.env.PATH ?? "").split(":"),
  ];
  return folders.find((folder) => existsSync(`${folder}/initdb`) && existsSync(`${folder}/postgres`));
}

/** PostgreSQL refuses to run as root. */
function unprivileged(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string): number => Number(spawnSync("id", [flag, "nobody"], { encoding: "utf8" }).stdout);
  return { uid: id("-u"), gid: id("-g") };
}

export class TestPostgres {
  private child: ChildProcess | undefined;
  private databases = 0;

  private constructor(
    private readonly programs: string,
    private readonly directory: string,
    private readonly fsync: boolean,
    readonly port: number,
  ) {}

  /**
   * A running cluster. The user `mfs` may do anything with no password, and any other user needs one. Without `fsync` it
   * is quicker, and still survives its own crash.
   */
  static async create({ fsync = false }: { fsync?: boolean } = {}): Promise<TestPostgres> {
    const programs = findPrograms();
    if (!programs) throw new Error("PostgreSQL is not installed; install the package postgresql");
    const directory = mkdtempSync(`${tmpdir()}/mfs-postgres-`);
    const user = unprivileged();
    if (user) chownSync(directory, user.uid, user.gid);
    const options = ["-D", directory, "-U", "mfs", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"];
    await promisify(execFile)(`${programs}/initdb`, options, { ...user, cwd: "/" });
    writeFileSync(
      `${directory}/pg_hba.conf`,
      "host all mfs 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n",
    );
    const cluster = new TestPostgres(programs, directory, fsync, await freePort());
    await cluster.start();
    return cluster;
  }

  /** The URL of a new, empty database. */
  async newDatabase(): Promise<string> {
    const name = `test${++this.databases}`;
    await this.query(this.urlOf("postgres"), `CREATE DATABASE ${name} ${this.fsync ? "" : this.quickStrategy()}`);
    return this.urlOf(name);
  }

  urlOf(database: string): string {
    return `postgres://mfs@127.0.0.1:${this.port}/${database}`;
  }

  /** Runs SQL on a connection of its own. */
  async query(url: string, text: string): Promise<Record<string, unknown>[]> {
    const client = new pg.Client(url);
    await client.connect();
    try {
      return (await client.query(text)).rows;
    } finally {
      await client.end();
    }
  }

  /** Resolves when it accepts connections, on the same port as before. */
  async start(): Promise<void> {
    if (this.child) return;
    const settings = {
      listen_addresses: "127.0.0.1",
      port: this.port,
      unix_socket_directories: "",
      fsync: this.fsync ? "on" : "off",
      shared_buffers: "32MB",
    };
    const options = Object.entries(settings).flatMap(([name, value]) => ["-c", `${name}=${value}`]);
    const child = spawn(`${this.programs}/postgres`, ["-D", this.directory, ...options], {
      ...unprivileged(),
      cwd: "/",
      stdio: ["ignore", "ignore", "pipe"],
    });
    const abandon = (): boolean => child.kill("SIGQUIT");
    process.once("exit", abandon);
    child.once("exit", () => process.off("exit", abandon));
    let log = "";
    await new Promise<void>((resolve, reject) => {
      child.stderr.on("data", (text) => {
        log = (log + text).slice(-4000);
        if (log.includes("ready to accept connections")) resolve();
      });
      child.once("close", () => reject(new Error(`PostgreSQL did not start: ${log}`)));
    });
    this.child = child;
  }

  /** "crash" ends it with no checkpoint, so that it loses what it has not logged, and must recover. */
  async stop(how: "cleanly" | "crash" = "cleanly"): Promise<void> {
    const { child } = this;
    this.child = undefined;
    await stopChild(child, how === "crash" ? "SIGQUIT" : "SIGINT");
  }

  async restart(how: "cleanly" | "crash" = "cleanly"): Promise<void> {
    await this.stop(how);
    await this.start();
  }

  async close(): Promise<void> {
    await this.stop("crash");
    rmSync(this.directory, { recursive: true });
  }

  /** From version 15 a new database goes through the log unless told otherwise, and is replayed after every crash. */
  private quickStrategy(): string {
    return Number(readFileSync(`${this.directory}/PG_VERSION`, "utf8")) >= 15 ? "STRATEGY FILE_COPY" : "";
  }
}
