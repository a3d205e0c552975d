import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { type KnownFile, noise } from "./contents.js";
import { type Desk, wrongContents } from "./program.js";

export interface Reading {
  readonly version: number;
  /** Set if a later version's `close` had returned before the open began: how long before, for the first such. */
  readonly staleForMs?: number;
}

/** A file with one writer at a time. Each version has its number in its first bytes, and is otherwise new noise. */
export class VersionedFile implements KnownFile {
  readonly #seed: number;
  /** When the `close` of each version returned. Version 0 is there beforehand. */
  readonly #closedAtMs = [Number.NEGATIVE_INFINITY];

  constructor(
    readonly path: string,
    readonly size: number,
    random: SeededRandom,
  ) {
    this.#seed = random.below(2 ** 32);
  }

  /** The first version. */
  get data(): Buffer {
    return this.#contents(0);
  }

  async write({ clock, folder }: Desk): Promise<void> {
    await folder.writeFile(this.path, this.#contents(this.#closedAtMs.length));
    this.#closedAtMs.push(clock.nowMs());
  }

  /** Throws unless it gets one whole version. */
  async read({ clock, folder }: Desk): Promise<Reading> {
    const [openedAtMs, closedBefore] = [clock.nowMs(), this.#closedAtMs.length];
    const data = await folder.readFile(this.path);
    const version = data.length === this.size ? data.readUInt32LE(0) : undefined;
    if (version === undefined || !data.equals(this.#contents(version))) throw wrongContents(this.path);
    const replacedAtMs = version + 1 < closedBefore ? this.#closedAtMs[version + 1] : undefined;
    return replacedAtMs === undefined ? { version } : { version, staleForMs: openedAtMs - replacedAtMs };
  }

  #contents(version: number): Buffer {
    const data = noise(this.size, version * 2 ** 32 + this.#seed);
    data.writeUInt32LE(version);
    return data;
  }
}
