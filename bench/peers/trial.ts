/** One row on one system. */
import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { unlessAborted } from "../../dist/lab/abort.js";
import { type KnownFile, scaled } from "../../dist/lab/workloads/contents.js";
import { check, contentsOf } from "../data.js";
import type { Mounted } from "../rig/mounted.js";
import type { Rig } from "../rig/rig.js";
import { secondsOf } from "../timing.js";
import type { Figure } from "./results.js";
import type { Mounter, Tuning } from "./systems.js";

export interface Row {
  readonly name: string;
  readonly title: string;
  readonly link: string | undefined;
  readonly tuning: Tuning;
  readonly figures: readonly Omit<Figure, "values">[];
  /** Yields a value for each figure, in order. */
  run(trial: Trial): AsyncGenerator<number>;
}

export class OverLimit extends Error {}

export function fileOf(path: string, size: number): KnownFile {
  return { path, size, data: contentsOf(path, size) };
}

export async function writeFiles(root: string, files: readonly KnownFile[]): Promise<void> {
  for (const directory of new Set(files.map(({ path }) => dirname(path))))
    await mkdir(`${root}/${directory}`, { recursive: true });
  for (const { path, data } of files) await writeFile(`${root}/${path}`, data);
}

export async function checkFiles(root: string, files: readonly KnownFile[]): Promise<void> {
  for (const { path, data } of files) check(path, await readFile(`${root}/${path}`), data);
}

export class Trial {
  constructor(
    readonly rig: Rig,
    private readonly row: Row,
    private readonly mounter: Mounter,
    private readonly options: { readonly fraction: number; readonly limit: number },
  ) {}

  /** A count or a size, at this run's fraction. */
  sized(full: number): number {
    return scaled(full, this.options.fraction);
  }

  /** A new client behind the row's link, which has listed the root, so that it is connected. */
  async client(): Promise<Mounted> {
    const client = await this.mounter(this.row.link, this.row.tuning);
    await readdir(client.path);
    return client;
  }

  /** Sets up or checks, on a client without a link, which then leaves. */
  async inOffice(work: (office: Mounted) => Promise<void>): Promise<void> {
    const office = await this.mounter(undefined, "fast");
    await work(office);
    await office.commit();
    await office.stop();
  }

  seed(files: readonly KnownFile[]): Promise<void> {
    return this.inOffice(({ path }) => writeFiles(path, files));
  }

  /** In seconds. Past the time limit, it ends the trial. */
  async timed(work: () => Promise<unknown>): Promise<number> {
    const { limit } = this.options;
    const over = new AbortController();
    const timer = setTimeout(() => over.abort(new OverLimit(`over ${limit} s`)), limit * 1000);
    return unlessAborted(secondsOf(work), over.signal).finally(() => clearTimeout(timer));
  }
}
