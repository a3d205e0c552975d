import { checkCache } from "../../cachemgr/index.js";
import type { Files } from "../../library/files.js";
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { checkServerData } from "../../server/index.js";
import { CACHE_DIRECTORY, DATA_DIRECTORY, type Laptop, World } from "../world.js";
import { describe, differences, fingerprint, type Snapshot } from "./model.js";

export const NOTE = "user.note";
/** A directory of writes that are there only to keep a link busy. Snapshots leave out what is in it. */
export const BACKLOG = "backlog";
const LINKS = ["64KB/s,80ms", "256KB/s,50ms", "1024KB/s,20ms", "8MB/s,2ms", "1024KB/s,120ms,up=64KB/s"];
/** A round trip of it holds several large files, so that their parts and the updates behind them travel together. */
const LONG_LINK = "4MB/s,300ms";
/** It shares no factor with the number of scenarios in any group. */
const BULKY_EVERY = 11;
const DISK_BYTES = 64 * 1024 * 1024;
/** No call may take longer, whatever the faults. */
const HANG_MS = 180_000;

/** A promise to users has been broken. */
export class Violation extends Error {}

/** One seed's world, with what its scenario needs to make contents, keep a record and judge the end. */
export class Trial {
  readonly world: World;
  readonly random: SeededRandom;
  readonly trace: string[] = [];
  /** All contents that were ever closed, or about to be. No two have one size, so `stat` tells them apart. */
  readonly #versions = new Map<number, Buffer>();
  readonly #noise: Buffer;
  /** Many of its files are large, and its links long. */
  readonly #isBulky: boolean;

  constructor(readonly seed: number) {
    this.world = new World(seed, { laptopDiskBytes: DISK_BYTES });
    this.random = this.world.simulation.random.fork();
    this.#isBulky = seed % BULKY_EVERY === 0;
    this.#noise = this.random.bytes((this.#isBulky ? 2048 : 256) * 1024);
  }

  note(text: string): void {
    this.trace.push(`${(this.world.nowMs / 1000).toFixed(3)} ${text}`);
  }

  chance(probability: number): boolean {
    return this.random.fraction() < probability;
  }

  /** The length of a run: most are short, so that many set-ups are tried, and one in six is three times as long. */
  steps(usual: number): number {
    return Math.ceil((0.3 + this.random.fraction()) * usual * (this.chance(1 / 6) ? 3 : 1));
  }

  link(): string {
    return this.#isBulky ? LONG_LINK : this.random.pick(LINKS);
  }

  /** Mostly no time, or about a round trip; sometimes longer than a lease. */
  pause(): Promise<void> {
    const scaleMs = this.random.pick([0, 0, 0, 0, 1, 10, 30, 100, 100, 300, 1000, 5000]);
    const ms = this.chance(0.004) ? 90_000 : scaleMs * this.random.fraction();
    return ms > 0 ? this.world.wait(ms) : Promise.resolve();
  }

  /** One of very few names. Most that are asked for as a file are "x" or "y", and most directories "a" or "b". */
  path(wanted: "file" | "directory" = "file"): string {
    const parents = Array.from({ length: this.random.pick([0, 0, 0, 1, 1, 2]) }, () => this.random.pick(["a", "b"]));
    const isFile = (wanted === "file") === this.chance(0.92);
    return [...parents, this.random.pick(isFile ? ["x", "y"] : ["a", "b"])].join("/");
  }

  /** New contents: small, or large enough to be sent ahead, and then sharing chunks with others. */
  contents(): Buffer {
    const isLarge = this.chance(this.#isBulky ? 0.4 : 0.05);
    const size = this.freeSize(isLarge ? 66_000 + this.random.below(50_000) : 20 + this.random.below(3000));
    const start = this.random.below(this.#noise.length - size);
    return this.version(Buffer.from(this.#noise.subarray(start, start + size)));
  }

  /** `old` with a part overwritten and its size changed, and the writes that make it so. */
  edit(old: Buffer): { data: Buffer; writes: [position: number, data: Buffer][] } {
    const size = this.freeSize(Math.max(20, old.length + this.random.below(400) - 150));
    const data = Buffer.alloc(size);
    old.copy(data);
    const writes = [this.random.below(size - 8), size - 8].map((position): [number, Buffer] => [
      position,
      this.random.bytes(8),
    ]);
    for (const [position, part] of writes) part.copy(data, position);
    return { data: this.version(data), writes };
  }

  /** Promise 3: what is read is a version that someone closed, whole. */
  checkWhole(data: Buffer, where: string): void {
    if (!this.#versions.get(data.length)?.equals(data))
      throw new Violation(`${where} read ${fingerprint(data)}, which nobody wrote`);
  }

  /** Likewise for a part of the version of this size. */
  checkPart(size: number, position: number, part: Buffer): void {
    if (
      !this.#versions
        .get(size)
        ?.subarray(position, position + part.length)
        .equals(part)
    )
      throw new Violation(`the version of ${size} bytes does not have what was read at ${position}`);
  }

  /** Promise 6. */
  async withoutHanging<T>(what: string, work: Promise<T>): Promise<T> {
    let hang: (error: Error) => void;
    const timer = this.world.simulation.clock.after(HANG_MS, () => hang(new Violation(`${what} hangs`)));
    try {
      return await Promise.race([work, new Promise<never>((_, reject) => (hang = reject))]);
    } finally {
      timer.cancel();
    }
  }

  /** With `isWriterLost`, `stat` may give the size of a save that was announced, until an open finds that it cannot be had. */
  async snapshot(files: Files, isWriterLost = false, prefix = "", found: Snapshot = new Map()): Promise<Snapshot> {
    for (const name of await files.readdir(`/${prefix}`)) {
      const path = prefix + name;
      const stat = await files.stat(path);
      const note = (await files.getXattr(path, NOTE))?.toString();
      const data = stat.isDirectory() ? undefined : await files.readFile(path);
      if (data) this.checkWhole(data, path);
      const { size } = isWriterLost ? await files.stat(path) : stat;
      if (data && data.length !== size) throw new Violation(`${path} has ${data.length} bytes, and stat says ${size}`);
      found.set(path, describe(stat.mode & 0o7777, note, data && { links: stat.nlink, data }));
      if (!data && path !== BACKLOG) await this.snapshot(files, isWriterLost, `${path}/`, found);
    }
    return found;
  }

  /** With the network healed: every log drains, all clients agree with a new one, and all stored data is sound. */
  async converge(laptops: readonly Laptop[], { mayRefuse = false } = {}): Promise<Snapshot> {
    this.note("converge");
    for (const laptop of laptops) await this.withoutHanging(`sync of ${laptop.name}`, laptop.files.sync());
    await this.world.wait(25_000);
    const judge = await this.world.laptop("judge");
    const truth = await this.withoutHanging("the last look", this.snapshot(judge.files));
    for (const laptop of laptops) {
      const wrong = differences(
        truth,
        await this.withoutHanging(`${laptop.name}'s last look`, this.snapshot(laptop.files)),
      );
      if (wrong) throw new Violation(`${laptop.name} does not converge: ${wrong}`);
      if (laptop.client.status().unsent.updates > 0) throw new Violation(`${laptop.name} still has unsent updates`);
    }
    for (const laptop of [judge, ...laptops]) {
      await laptop.stop("close");
      this.#checkSound(laptop.name, (await checkCache(laptop.host.boot(), CACHE_DIRECTORY)).problems);
    }
    await this.world.stopServer("close");
    this.#checkSound("the server", (await checkServerData(this.world.serverHost.boot(), DATA_DIRECTORY)).problems);
    const logs = [this.world.serverHost, ...laptops.map(({ host }) => host)].flatMap((host) => host.logs);
    const troubling = mayRefuse ? /^cannot |failed a call/ : /^cannot |failed a call|was refused/;
    const trouble = logs.find(({ level, message }) => level === "error" || troubling.test(message));
    if (trouble) throw new Violation(`logged: ${trouble.message} ${JSON.stringify(trouble.fields)}`);
    return truth;
  }

  #checkSound(who: string, problems: readonly string[]): void {
    if (problems.length > 0) throw new Violation(`${who} fails its check: ${problems.join("; ")}`);
  }

  /** The first size from this one that no version has. */
  freeSize(from: number): number {
    let size = from;
    while (this.#versions.has(size)) size++;
    return size;
  }

  /** Notes contents that are about to be written. */
  version(data: Buffer): Buffer {
    this.#versions.set(data.length, data);
    return data;
  }
}
