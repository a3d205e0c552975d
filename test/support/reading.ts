/** Ways of reading files, for the tests of what is fetched and when. */
import type { Settings } from "../../src/cachemgr/index.js";
import { type Laptop, World } from "../../src/lab/world.js";
import { SeededRandom } from "../../src/platform/simulated/seeded-random.js";
import { cost, KB, noise, numbered, put } from "./scenario.js";

/** Text that compresses about as well as source code. */
export function prose(size: number, seed = 1): Buffer {
  const random = new SeededRandom(seed);
  const words = Array.from({ length: 120 }, () => random.bytes(2 + random.below(4)).toString("hex"));
  let text = "";
  while (text.length < size) text += random.pick(words) + random.pick([" ", " ", ".", "(", ")\n    "]);
  return Buffer.from(text.slice(0, size));
}

export function noisyFiles(paths: readonly string[], size: number, seed = 1): Record<string, Buffer> {
  return Object.fromEntries(paths.map((path, index) => [path, noise(size, seed * 100_000 + index)]));
}

/** Three levels of directories, with files from a few hundred bytes to 100 KB. */
export function sourceTree(files: number): Record<string, Buffer> {
  const random = new SeededRandom(7);
  const folders = ["a", "b", "c", "d"].flatMap((top) => [top, `${top}/x`, `${top}/y`, `${top}/y/z`]);
  return Object.fromEntries(
    numbered(files, "f").map((name, index) => [
      `${random.pick(folders)}/${name}`,
      prose(Math.round(300 * 340 ** random.fraction()), index),
    ]),
  );
}

/** As `ls -lR`, or with `reads` as `grep -r`. Returns how many files it met. */
export async function walk(laptop: Laptop, directory: string, reads: boolean): Promise<number> {
  let count = 0;
  for (const name of await laptop.files.readdir(directory)) {
    const path = `${directory}/${name}`;
    const isDirectory = (await laptop.files.lstat(path)).isDirectory();
    if (!isDirectory && reads) await laptop.files.readFile(path);
    count += isDirectory ? await walk(laptop, path, reads) : 1;
  }
  return count;
}

export async function readAll(world: World, laptop: Laptop, paths: readonly string[], thinkMs = 0): Promise<void> {
  for (const path of paths) {
    await laptop.files.readFile(path);
    if (thinkMs > 0) await world.wait(thinkMs);
  }
}

export async function cachedOf(laptop: Laptop, paths: readonly string[]): Promise<string[]> {
  const cached: string[] = [];
  for (const path of paths) if ((await laptop.files.availability(path)).isComplete) cached.push(path);
  return cached;
}

export function receivedAt(laptop: Laptop, level: string): number {
  return laptop.files.status().queues.find((queue) => queue.level === level)?.receivedBytes ?? 0;
}

/** Files on the server, the groups that they form, and a program that reads them. */
export interface Workload {
  readonly groups: readonly (readonly string[])[];
  readonly fileBytes: number;
  run(world: World, laptop: Laptop): Promise<void>;
}

export function badGroups(groupCount: number, fileCount: number, thinkMs = 0): Workload {
  const groups = numbered(groupCount, "d").map((directory) => numbered(fileCount, `${directory}/f`));
  const order = [0, fileCount / 2].flatMap((index) => groups.map((group) => group[index]!));
  return { groups, fileBytes: 128 * KB, run: (world, laptop) => readAll(world, laptop, order, thinkMs) };
}

/** For each link and each of the settings, the time that the workload takes with a cold cache. */
export function timeWorkload(
  { groups, fileBytes, run }: Workload,
  links: readonly string[],
  settings: readonly Partial<Settings>[],
): Promise<number[][]> {
  return new World(1).run(async (world) => {
    const office = await world.laptop("office");
    for (const [index, group] of groups.entries()) {
      await put(office, noisyFiles(group, fileBytes, index + 1));
      await office.files.makeGroup(`g${index}`, group);
    }
    await office.stop("close");
    const times: number[][] = [];
    for (const link of links) {
      times.push([]);
      for (const setting of settings) {
        const laptop = await world.laptop(`laptop${world.laptops.length}`, link, setting);
        times.at(-1)!.push((await cost(world, laptop, () => run(world, laptop))).ms);
        await laptop.stop("close");
      }
    }
    return times;
  });
}
