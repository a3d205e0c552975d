/** What workloads are made of: programs, the files that they need, and the steps that they share. */
import { posix } from "node:path";
import { DEFAULT_SETTINGS, type Settings } from "../../cachemgr/index.js";
import { type Clock, sleep } from "../../platform/clock.js";
import type { Folder, Station, Testbed } from "../testbed/testbed.js";
import { bytesOf, type KnownFile } from "./contents.js";

/** Where a program runs. */
export interface Desk {
  readonly clock: Clock;
  readonly folder: Folder;
  /** A directory that no other client uses, empty at first. */
  readonly home: string;
}

export interface Seat extends Desk {
  readonly station: Station;
}

export interface Program {
  /** On the server beforehand. */
  readonly files: readonly KnownFile[];
  readonly groups?: readonly (readonly KnownFile[])[];
  /** Roughly what crosses the link, warming up included, and the time that it spends on other things. */
  readonly linkBytes: number;
  readonly thinkMs: number;
  /** Not timed. */
  warmUp?(desk: Desk, site: Site): Promise<void>;
  run(desk: Desk): Promise<void>;
}

type Sharing = "shared" | "unshared";

/** A testbed that serves one run after another, each with clients of its own. */
export class Site {
  #stations = 0;

  /** The server sends chunks as it got them, so clients that have no `compression` need files that were written without. */
  constructor(
    private readonly testbed: Testbed,
    private readonly compression: boolean = true,
  ) {}

  get clock(): Clock {
    return this.testbed.clock;
  }

  /** A new client, with a cold cache. It is behind its link from the start, so that it never knew a faster one. */
  async join(role: string, link: string, settings: Settings): Promise<Seat> {
    const home = `${role}${++this.#stations}`;
    const station = await this.testbed.station(home, { link, settings });
    await station.folder.mkdir(home);
    await station.sync();
    return { clock: this.clock, folder: station.folder, home, station };
  }

  /** Does `work` on a client without a link, which then leaves, so that the server has nobody else to ask. */
  async inOffice(work: (office: Station) => Promise<void>): Promise<void> {
    const settings = { ...DEFAULT_SETTINGS, compression: this.compression };
    const office = await this.testbed.station(`office${++this.#stations}`, { settings });
    await work(office);
    await office.sync();
    await office.close();
  }

  /**
   * Fills the server. Left to itself, it would count the files as shared with the office, and with the clients of earlier
   * runs, so their status is fixed.
   */
  async fill(status: Sharing, work: (office: Station) => Promise<void>): Promise<void> {
    await this.inOffice(async (office) => {
      await work(office);
      for (const name of await office.folder.readdir(".")) await office.share(name, status);
    });
  }

  install(programs: readonly Pick<Program, "files" | "groups">[], status: Sharing = "unshared"): Promise<void> {
    return this.fill(status, async (office) => {
      const files = programs.flatMap((program) => program.files);
      await makeDirectories(office.folder, ".", files);
      for (const { path, data } of files) await office.folder.writeFile(path, data);
      for (const [index, group] of programs.flatMap((program) => program.groups ?? []).entries())
        await office.makeGroup(
          `group${index}`,
          group.map((file) => file.path),
        );
    });
  }
}

/** Makes the directories of `files` under `root`, where none of them exists. */
export async function makeDirectories(folder: Folder, root: string, files: readonly KnownFile[]): Promise<void> {
  const made = new Set(["."]);
  const make = async (directory: string): Promise<void> => {
    if (made.has(directory)) return;
    made.add(directory);
    await make(posix.dirname(directory));
    await folder.mkdir(posix.join(root, directory));
  };
  for (const { path } of files) await make(posix.dirname(path));
}

export function wrongContents(path: string): Error {
  return new Error(`${path} was read with other contents than were written`);
}

/** Reads a file, or its copy under `root`, and checks it. */
export async function readChecked(folder: Folder, file: KnownFile, root: string = "."): Promise<void> {
  const path = posix.join(root, file.path);
  if (!(await folder.readFile(path)).equals(file.data)) throw wrongContents(path);
}

export async function think(clock: Clock, ms: number): Promise<void> {
  if (ms > 0) await sleep(clock, ms);
}

export async function secondsOf(clock: Clock, work: () => Promise<unknown>): Promise<number> {
  const startMs = clock.nowMs();
  await work();
  return (clock.nowMs() - startMs) / 1000;
}

/** Reads `order`, and thinks after each file. */
export function reader(order: readonly KnownFile[], thinkMs: number): Program {
  return {
    files: order,
    linkBytes: bytesOf(order),
    thinkMs: order.length * thinkMs,
    async run({ clock, folder }: Desk): Promise<void> {
      for (const file of order) {
        await readChecked(folder, file);
        await think(clock, thinkMs);
      }
    },
  };
}

/** Writes new files, and thinks after each. */
export function writer(files: readonly KnownFile[], thinkMs: number): Program {
  return {
    files: [],
    linkBytes: bytesOf(files),
    thinkMs: files.length * thinkMs,
    async run({ clock, folder, home }: Desk): Promise<void> {
      await makeDirectories(folder, home, files);
      for (const { path, data } of files) {
        await folder.writeFile(`${home}/${path}`, data);
        await think(clock, thinkMs);
      }
    },
  };
}
