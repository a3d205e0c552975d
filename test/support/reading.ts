/** Ways of reading files, for the tests of what is fetched and when. */
import { noise, numbered, prose } from "../../src/lab/workloads/contents.js";
import type { Laptop, World } from "../../src/lab/world.js";
import { SeededRandom } from "../../src/platform/simulated/seeded-random.js";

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
