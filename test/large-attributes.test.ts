/** Together, the extended attributes of a few hundred files are larger than any one message. */
import { expect } from "vitest";
import type { Laptop } from "../src/lab/world.js";
import { FAST, goOffline, KB, newcomer, noise, numbered, outcome, put, scenario, until } from "./support/scenario.js";

const PATHS = numbered(600, "d/f");
const FILES = Object.fromEntries(PATHS.map((path) => [path, "x"]));
const VALUE = noise(64 * KB);

async function label(laptop: Laptop, paths: readonly string[]): Promise<void> {
  for (const path of paths) await laptop.files.setXattr(path, "user.a", VALUE);
}

async function countLabelled(laptop: Laptop): Promise<number> {
  let count = 0;
  for (const path of PATHS) if ((await laptop.files.getXattr(path, "user.a"))?.equals(VALUE)) count++;
  return count;
}

scenario("unsent attributes are refused past 32 MB offline, and all reach the server later", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, FILES);
  await goOffline(world, ann);
  await label(ann, PATHS.slice(0, 512));
  expect(await outcome(label(ann, PATHS.slice(512)))).toBe("ENOSPC");
  await ann.files.writeFile("d/new", "still works");
  ann.cut(false);
  await until(world, () => ann.files.status().link.state === "connected");
  await label(ann, PATHS.slice(512));
  await ann.files.sync();
  expect(await countLabelled(await newcomer(world))).toBe(PATHS.length);
});

scenario("small changes to many files with large attributes commit", async (world) => {
  const ann = await world.laptop("ann");
  await put(ann, FILES);
  await label(ann, PATHS);
  await ann.files.sync();
  await goOffline(world, ann);
  for (const path of PATHS) await ann.files.chmod(path, 0o640);
  ann.cut(false);
  await ann.files.sync();
  expect((await (await newcomer(world)).files.stat(PATHS[599]!)).mode & 0o777).toBe(0o640);
});

scenario("a client that returns learns of the large attributes that its files have gained", async (world) => {
  const ann = await world.laptop("ann");
  await put(ann, FILES);
  const bob = await world.laptop("bob", FAST);
  await bob.files.readdir("d");
  await bob.stop("close");
  await label(ann, PATHS);
  await ann.files.sync();
  await bob.start();
  expect(await bob.files.readdir("d")).toHaveLength(PATHS.length);
  expect(await countLabelled(bob)).toBe(PATHS.length);
});

scenario("unsent symbolic links count towards the same limit", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, FILES);
  await goOffline(world, ann);
  await label(ann, PATHS.slice(0, 511));
  for (const name of numbered(17, "link")) await ann.files.symlink("x".repeat(4000), name);
  expect(await outcome(ann.files.symlink("x", "last"))).toBe("ENOSPC");
});
