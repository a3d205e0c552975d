import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { WATCH_MS } from "../src/prefetch/revisions.js";
import { noisyFiles, readAll, receivedAt, walk } from "./support/reading.js";
import {
  colleagues,
  cost,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  numbered,
  put,
  scenario,
  wholeFile,
} from "./support/scenario.js";

const TRIP_MS = 200;
const LINK = `1024KB/s,${TRIP_MS}ms`;
const PATHS = numbered(30, "tree/d").flatMap((directory) => numbered(6, `${directory}/f`));
const OLD = noisyFiles(PATHS, 2 * KB);
const CHANGED = noisyFiles(
  PATHS.filter((_, index) => index % 3 === 0),
  3 * KB,
  2,
);

async function saveByRename(laptop: Laptop, files: Record<string, Buffer>): Promise<void> {
  for (const [path, data] of Object.entries(files)) {
    await laptop.files.writeFile(`${path}~`, data);
    await laptop.files.rename(`${path}~`, path);
  }
  await laptop.files.sync();
}

/** Ann read the tree a while ago, and Bob has since changed a third of it. */
async function behind(world: World, save = put): Promise<Laptop> {
  const [ann, bob] = await colleagues(world, OLD, LINK);
  await world.wait(WATCH_MS);
  await save(bob, CHANGED);
  await world.wait(2 * MINUTE);
  return ann;
}

for (const [how, save] of Object.entries({ "in place": put, "by rename": saveByRename }))
  describe(`after a colleague has saved many files ${how}`, () => {
    scenario("a search of the tree waits a few round trips", async (world) => {
      const ann = await behind(world, save);
      expect((await cost(world, ann, () => walk(ann, "tree", true))).ms).toBeLessThan(8 * TRIP_MS);
      for (const path of PATHS) expect(await ann.files.readFile(path)).toEqual(CHANGED[path] ?? OLD[path]);
    });

    scenario("so does a program that looks at each by its path, which fetches no contents", async (world) => {
      const ann = await behind(world, save);
      const { ms, received } = await cost(world, ann, async () => {
        for (const path of PATHS) expect((await ann.files.stat(path)).size).toBe((CHANGED[path] ?? OLD[path])!.length);
      });
      expect(ms).toBeLessThan(10 * TRIP_MS);
      expect(received).toBeLessThan(40 * KB);
    });

    scenario("the old versions are still there to fall back on", async (world) => {
      const ann = await behind(world, save);
      for (const path of PATHS.slice(0, 30)) await ann.files.stat(path);
      await world.wait(5000);
      await goOffline(world, ann);
      for (const path of PATHS.slice(60)) expect(await ann.files.readFile(path)).toEqual(OLD[path]);
    });

    scenario("nothing is guessed for a person", async (world) => {
      const ann = await behind(world, save);
      const before = receivedAt(ann, "prefetch");
      for (const path of Object.keys(CHANGED).slice(0, 8)) {
        await ann.files.stat(path);
        await world.wait(1000);
      }
      expect(receivedAt(ann, "prefetch")).toBe(before);
    });
  });

scenario(
  "files that change again while a program is going through their attributes are renewed together",
  async (world) => {
    const paths = numbered(60, "d/f");
    const [ann, bob] = await colleagues(world, noisyFiles(paths, KB), LINK);
    await world.wait(WATCH_MS);
    await put(bob, noisyFiles(paths, 2 * KB));
    await world.wait(1000);
    for (const path of paths.slice(0, 4)) await ann.files.stat(path);
    const changing = put(bob, noisyFiles(paths.slice(4), 3 * KB));
    for (let waitedMs = 0; waitedMs < 400; waitedMs += 20) await Promise.all([ann.files.stat("d"), world.wait(20)]);
    await changing;
    const { ms } = await cost(world, ann, async () => {
      for (const path of paths.slice(4)) expect((await ann.files.stat(path)).size).toBe(3 * KB);
    });
    expect(ms).toBeLessThan(3 * TRIP_MS);
  },
);

scenario("a walk of a shared tree whose promises have lapsed waits a few round trips", async (world) => {
  const [ann] = await colleagues(world, OLD, LINK);
  await world.wait(16 * MINUTE);
  expect((await cost(world, ann, () => walk(ann, "tree", true))).ms).toBeLessThan(8 * TRIP_MS);
});

scenario("a reader of a tree that is still with its writer does not wait for each file apart", async (world) => {
  const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
  await ann.files.writeFile("backlog", noise(20 * MB));
  for (const path of PATHS) {
    await ann.files.mkdir(path.slice(0, path.lastIndexOf("/")), { recursive: true });
    await ann.files.writeFile(path, OLD[path]!);
  }
  await world.wait(1000);
  expect((await cost(world, bob, () => walk(bob, "tree", true))).ms).toBeLessThan(35 * TRIP_MS);
  expect(await bob.files.readFile(PATHS.at(-1)!)).toEqual(OLD[PATHS.at(-1)!]);
});

for (const isPolling of [false, true])
  scenario(
    `a scan does not follow a colleague's saves for a program that has ${isPolling ? "turned to one file" : "stopped"}`,
    async (world) => {
      const ann = await behind(world);
      await walk(ann, "tree", true);
      const save = (seed: number) => put(world.laptops[1]!, noisyFiles(PATHS.slice(1), KB, seed));
      const polling = readAll(world, ann, isPolling ? Array.from({ length: 600 }, () => PATHS[0]!) : [], 30);
      // The first two are fetched as revisions.
      for (const seed of [3, 4]) await save(seed).then(() => world.wait(5000));
      const before = receivedAt(ann, "prefetch");
      await Promise.all([save(5), polling]);
      await world.wait(10_000);
      expect(receivedAt(ann, "prefetch") - before).toBeLessThan(KB);
    },
  );

for (const [what, look] of Object.entries({
  "lists a folder and one in it": async (bob: Laptop) => {
    for (const directory of ["p", "p/doc"]) await bob.files.readdir(directory);
  },
  "looks at two files and walks a folder beside them": async (bob: Laptop) => {
    for (const path of ["p/t1", "p/t2"]) await bob.files.stat(path);
    await walk(bob, "p/doc", false);
  },
}))
  scenario(`a colleague who catches up and ${what} leaves a private folder private`, async (world) => {
    const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
    const common = ["p/t1", "p/t2", "p/doc/a", "p/doc/b", "p/doc/more/c"];
    await put(ann, noisyFiles([...common, "p/mine/a/db"], KB));
    await readAll(world, bob, common, 1000);
    await put(ann, noisyFiles(common, KB, 2));
    await world.wait(1000);
    await look(bob);
    await world.wait(5000);
    const file = await ann.client.fs.open((await ann.files.stat("p/mine/a/db")).ino, { write: true });
    expect((await cost(world, ann, () => file.lock(wholeFile("write"), false))).ms).toBe(0);
  });
