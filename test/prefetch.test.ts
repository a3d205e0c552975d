import { deflateSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import type { FileHandle } from "../src/cachemgr/file-system.js";
import { DEFAULT_SETTINGS } from "../src/cachemgr/index.js";
import { runTestbed } from "../src/lab/testbed/index.js";
import { PREFETCH_TESTS } from "../src/lab/workloads/prefetching.js";
import { Site } from "../src/lab/workloads/program.js";
import { programsOf, runTogether } from "../src/lab/workloads/together.js";
import { DATA_DIRECTORY, type World } from "../src/lab/world.js";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { checkServerData } from "../src/server/index.js";
import { cachedOf, noisyFiles, readAll, receivedAt, sourceTree, walk } from "./support/reading.js";
import { cost, KB, MB, MINUTE, noise, numbered, outcome, put, scenario, TRIP_MS } from "./support/scenario.js";

const LINK = "1024KB/s,50ms";
const RATE = 1024 * KB;

async function grouped(world: World, count: number, size: number) {
  const office = await world.laptop("office");
  const paths = numbered(count, "g/f");
  await put(office, noisyFiles(paths, size));
  await office.files.makeGroup("g", paths);
  return { office, paths };
}

scenario("long listings count against the budget for guesses at their real size", async (world) => {
  const paths = numbered(24, "d").flatMap((directory) => numbered(300, `${directory}/`));
  await put(await world.laptop("office"), Object.fromEntries(paths.map((path) => [path, ""])));
  const { files } = await world.laptop("laptop", "10MB/s,10ms", { prefetchBudgetBytes: 200 * KB });
  for (const path of ["/", "d000000", "d000001"]) await files.readdir(path);
  await world.wait(10_000);
  const { unlistedDirectories } = await files.availability("/");
  expect(unlistedDirectories).toBeGreaterThan(0);
  expect(unlistedDirectories).toBeLessThan(12);
});

for (const wanted of [["w"], ["a0", "w"]])
  scenario(
    `a search of ${wanted} is not starved by the folders beside it, when a pattern has listed them`,
    async (world) => {
      const office = await world.laptop("office");
      const others = ["a0/f", ...numbered(800, "").map((name, index) => `b${index % 20}/${name}/f`)];
      const own = numbered(8, "w/").flatMap((top) => numbered(8, `${top}/x/`).map((directory) => `${directory}/f`));
      await put(office, { ...noisyFiles(others, 4 * KB), ...noisyFiles(own, 2 * KB, 2) });
      await office.stop("close");
      const laptop = await world.laptop("laptop", "4MB/s,200ms");
      const { ms, received } = await cost(world, laptop, async () => {
        await laptop.files.readdir("/");
        for (const directory of wanted) await walk(laptop, directory, true);
      });
      expect(ms).toBeLessThan(wanted.length * 2200);
      expect(received).toBeLessThan(wanted.length * 250 * KB);
    },
  );

scenario(
  "a spread over a whole volume gives way to one in the project where its program has settled",
  async (world) => {
    const office = await world.laptop("office");
    const others = numbered(400, "").map((name, index) => `b${index % 20}/${name}/f`);
    const own = numbered(6, "w/").flatMap((top) => numbered(6, `${top}/`).flatMap((below) => numbered(3, `${below}/`)));
    await put(office, { ...noisyFiles(others, 4 * KB), ...noisyFiles(own, KB, 2) });
    await office.stop("close");
    const laptop = await world.laptop("laptop", "256KB/s,200ms");
    const scattered = own.map((_, index) => own[(index * 19) % own.length]);
    const { ms } = await cost(world, laptop, () => readAll(world, laptop, [...others.slice(0, 3), ...scattered]));
    expect(ms).toBeLessThan(5000);
  },
);

scenario("a guess fetches only the start of a very long listing, and a program then gets all of it", async (world) => {
  const [visited, long] = [["a/x", "b/x", "c/x"], numbered(4000, "long/")];
  const office = await world.laptop("office");
  await put(office, Object.fromEntries([...visited, ...long].map((path) => [path, ""])));
  await office.stop("close");
  const idle = await world.laptop("idle", LINK);
  for (const path of visited) await idle.files.stat(path);
  await world.wait(5000);
  const guessedBytes = receivedAt(idle, "prefetch");
  const listed = await cost(world, idle, async () => expect(await idle.files.readdir("long")).toHaveLength(4000));
  expect(guessedBytes).toBeGreaterThan(listed.received / 8);
  expect(guessedBytes).toBeLessThan(listed.received / 3);
  await idle.stop("close");

  const eager = await world.laptop("eager", LINK);
  for (const path of visited) await eager.files.stat(path);
  await world.wait(1);
  expect(await eager.files.readdir("long")).toHaveLength(4000);
});

describe("groups on the server", () => {
  scenario("are made, listed, replaced and removed, and outlast a restart", async (world) => {
    const ann = await world.laptop("ann");
    await put(ann, { "d/b": "b", "d/a": "a", "d/sub/c": "c", z: "z" });
    await ann.files.symlink("a", "d/link");
    await ann.files.writeFile("fresh", "not sent yet");
    const { id } = await ann.files.makeGroup("süß", ["z", "d", "fresh", "z"]);
    await world.stopServer("power");
    await world.startServer();
    expect(await ann.files.listGroups()).toEqual([{ id, name: "süß", members: 5 }]);
    expect(await ann.files.readGroup("süß")).toEqual(["z", "d/a", "d/b", "d/sub/c", "fresh"]);

    await ann.files.makeGroup("other", ["d/b"]);
    expect(await ann.files.readGroup("süß")).not.toContain("d/b");
    expect((await ann.files.makeGroup("süß", ["d/a"])).id).not.toBe(id);
    await ann.files.removeGroup("other");
    expect(await ann.files.listGroups()).toMatchObject([{ name: "süß", members: 1 }]);
    expect(await outcome(ann.files.removeGroup("other"))).toBe("ENOENT");
    expect(await outcome(ann.files.readGroup("other"))).toBe("ENOENT");
    expect(await outcome(ann.files.makeGroup("", ["z"]))).toBe("EINVAL");
    expect(await outcome(ann.client.groups.make("süß", [(await ann.files.stat("d")).ino]))).toBe("EINVAL");
    expect(await ann.files.readGroup("süß")).toEqual(["d/a"]);
  });

  scenario("follow a save by rename and a delete, and leave times alone", async (world) => {
    const ann = await world.laptop("ann");
    await put(ann, { a: "a", b: "b", c: "c", d: "d" });
    const before = await ann.files.stat("a");
    await ann.files.makeGroup("g", ["c", "b", "a", "d"]);
    expect(await ann.files.stat("a")).toEqual(before);
    await ann.files.writeFile("b.tmp", "new");
    await ann.files.rename("b.tmp", "b");
    await ann.files.unlink("d");
    await ann.files.sync();
    expect(await ann.files.readGroup("g")).toEqual(["c", "b", "a"]);
    await ann.files.rename("a", "c");
    await ann.files.sync();
    expect(await ann.files.readGroup("g")).toEqual(["c", "b"]);
    await world.stopServer("close");
    expect(await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).toMatchObject({
      checked: { groups: 1 },
      problems: [],
    });
  });

  scenario("are listed beyond one page", async (world) => {
    const ann = await world.laptop("ann");
    await put(ann, { a: "a" });
    for (const name of numbered(205, "g")) await ann.files.makeGroup(name, ["a"]);
    expect((await ann.files.listGroups()).map(({ name }) => name)).toEqual(numbered(205, "g"));
  });

  scenario("reach a client that had cached their members before", async (world) => {
    const office = await world.laptop("office");
    await put(office, noisyFiles(["a", "b"], 10 * KB));
    const laptop = await world.laptop("laptop", LINK, { prefetch: "groups" });
    await laptop.files.readFile("a");
    await office.files.makeGroup("g", ["a", "b"]);
    await world.wait(1000);
    await readAll(world, laptop, ["a"], 1000);
    expect(await cachedOf(laptop, ["b"])).toEqual(["b"]);
  });
});

describe("a group", () => {
  scenario("is fetched in its own order, at the lowest priority", async (world) => {
    const { office, paths } = await grouped(world, 20, 60 * KB);
    const order = paths.toReversed();
    await office.files.makeGroup("g", order);
    const laptop = await world.laptop("laptop", "128KB/s,50ms");
    await readAll(world, laptop, [order[0]!], 4000);
    const early = await cachedOf(laptop, order);
    expect(early.length).toBeGreaterThan(4);
    expect(early.length).toBeLessThan(12);
    expect(early).toEqual(order.slice(0, early.length));
    await world.wait(10_000);
    expect(await cachedOf(laptop, order)).toEqual(order);
    expect(receivedAt(laptop, "prefetch")).toBeGreaterThan(19 * 60 * KB);
  });

  scenario("has its stale members validated, and only the changed ones fetched", async (world) => {
    const { office, paths } = await grouped(world, 10, 30 * KB);
    const laptop = await world.laptop("laptop", LINK, { prefetch: "groups" });
    await readAll(world, laptop, paths, 200);
    await put(office, { [paths[5]!]: noise(30 * KB, 9) });
    await world.wait(1000);
    expect((await cost(world, laptop, () => readAll(world, laptop, [paths[0]!], 2000))).received).toBeLessThan(40 * KB);
    expect((await cost(world, laptop, () => readAll(world, laptop, paths))).ms).toBeLessThan(TRIP_MS / 2);
    expect((await laptop.files.readFile(paths[5]!)).equals(noise(30 * KB, 9))).toBe(true);
  });

  scenario("has enough in flight to fill a long link", async (world) => {
    const { paths } = await grouped(world, 120, 16 * KB);
    const laptop = await world.laptop("laptop", "1024KB/s,200ms");
    await readAll(world, laptop, [paths[0]!], 4500);
    expect(await cachedOf(laptop, paths)).toEqual(paths);
  });

  scenario("has its transfer raised by a demand, which keeps the bytes", async (world) => {
    const office = await world.laptop("office");
    await put(office, { first: "1", ...noisyFiles(["second", "third", "fourth"], 200 * KB) });
    await office.files.makeGroup("g", ["first", "second", "third", "fourth"]);
    const laptop = await world.laptop("laptop", "64KB/s,50ms");
    const all = await cost(world, laptop, async () => {
      await readAll(world, laptop, ["first"], 1500);
      // Only a raised transfer gets ahead of this reader's competitor, the rest of the group.
      const fetched = receivedAt(laptop, "prefetch");
      expect(fetched).toBeGreaterThan(50 * KB);
      const { ms } = await cost(world, laptop, () => laptop.files.readFile("second"));
      expect(ms).toBeLessThan(((200 * KB - fetched) / (64 * KB)) * 1000 * 1.5);
      expect(receivedAt(laptop, "fetch")).toBeGreaterThan(50 * KB);
      await world.wait(20_000);
    });
    expect(await cachedOf(laptop, ["third", "fourth"])).toHaveLength(2);
    expect(all.received).toBeLessThan(600 * KB * 1.1);
  });

  scenario("that stalls is abandoned", async (world) => {
    const { paths } = await grouped(world, 2, 2 * MB);
    const laptop = await world.laptop("laptop", "256KB/s,50ms");
    await readAll(world, laptop, [paths[0]!], 2000);
    laptop.cut();
    await world.wait(40_000);
    laptop.cut(false);
    expect((await cost(world, laptop, () => world.wait(30_000))).received).toBeLessThan(100 * KB);
    const { cachedBytes } = await laptop.files.availability(paths[1]!);
    expect(cachedBytes).toBeGreaterThan(200 * KB);
    expect((await cost(world, laptop, () => laptop.files.readFile(paths[1]!))).received).toBeLessThan(
      (2 * MB - cachedBytes) * 1.1,
    );
  });

  scenario("that goes unused stops within the budget", async (world) => {
    const { paths } = await grouped(world, 40, 50 * KB);
    const laptop = await world.laptop("laptop", LINK, { prefetchBudgetBytes: 500 * KB });
    await readAll(world, laptop, [paths[0]!], 30_000);
    expect(receivedAt(laptop, "prefetch")).toBeGreaterThan(400 * KB);
    expect(receivedAt(laptop, "prefetch")).toBeLessThan(550 * KB);
  });

  scenario("evicts nothing that has been used", async (world) => {
    const { office, paths } = await grouped(world, 40, 50 * KB);
    const mine = numbered(12, "mine/f");
    await put(office, noisyFiles(mine, 100 * KB, 2));
    const laptop = await world.laptop("laptop", LINK, { cacheBytes: 2 * MB });
    await readAll(world, laptop, mine, 200);
    await world.wait(30 * MINUTE);
    await readAll(world, laptop, [paths[0]!], 30_000);
    expect(await cachedOf(laptop, mine)).toEqual(mine);
    expect((await cachedOf(laptop, paths)).length).toBeGreaterThan(5);
    expect(laptop.files.status().cache.usedBytes).toBeLessThanOrEqual(2 * MB);
  });
});

describe("the paper's tests", () => {
  /** How many times faster than without prefetching. */
  function speedup(name: keyof typeof PREFETCH_TESTS, link: string, thinkMs = 0) {
    const pair = PREFETCH_TESTS[name](new SeededRandom(1), name === "bad-groups" ? 0.2 : 0.25, thinkMs);
    return runTestbed({ kind: "simulated", seed: 1 }, async (testbed) => {
      const site = new Site(testbed);
      await site.install(programsOf(pair));
      const off = await runTogether(site, pair, link, { ...DEFAULT_SETTINGS, prefetch: "off" });
      return off.foregroundSeconds / (await runTogether(site, pair, link, DEFAULT_SETTINGS)).foregroundSeconds;
    });
  }

  // Only a reader that pauses leaves the link free for the bad guesses to begin.
  test.each([0, 100])("Bad Groups costs at most 2%%, with pauses of %i ms", async (thinkMs) => {
    for (const link of ["64KB/s,50ms", LINK]) expect(await speedup("bad-groups", link, thinkMs)).toBeGreaterThan(0.98);
  });

  test.each(["good-order", "bad-order", "pause"] as const)("%s gains", async (name) => {
    expect(await speedup(name, LINK)).toBeGreaterThan(name === "pause" ? 1.5 : 1.3);
  });
});

describe("without set-up", () => {
  const source = sourceTree(150);
  const packedBytes = Object.values(source).reduce((sum, data) => sum + deflateSync(data).length, 0);

  scenario("a tree is searched within twice the link's limit, and listed without its contents", async (world) => {
    await put(await world.laptop("office"), source);
    const [grep, find] = [await world.laptop("grep", LINK), await world.laptop("find", LINK)];
    const searched = await cost(world, grep, async () => expect(await walk(grep, "/", true)).toBe(150));
    expect(searched.ms).toBeLessThan(2 * (4 * TRIP_MS + (1000 * packedBytes) / RATE));

    const listed = await cost(world, find, async () => expect(await walk(find, "/", false)).toBe(150));
    expect(listed.ms).toBeLessThan(8 * TRIP_MS);
    await world.wait(10_000);
    expect(await find.files.availability("/")).toMatchObject({ files: 150, cachedBytes: 0 });
  });

  for (const direction of ["download", "upload"])
    scenario(`a search is not starved by a large ${direction}`, async (world) => {
      const large = noise(16 * MB);
      await put(await world.laptop("office"), { ...source, "large/old": large });
      const laptop = await world.laptop("laptop", LINK);
      const transfer =
        direction === "upload" ? put(laptop, { new: noise(16 * MB, 2) }) : laptop.files.readFile("large/old");
      await world.wait(2000);
      const { ms } = await cost(world, laptop, () => walk(laptop, "a", true).then(() => walk(laptop, "b", true)));
      expect(ms).toBeLessThan(direction === "upload" ? 2200 : 3500);
      await transfer;
    });

  for (const [choice, names] of Object.entries({ name: ["f3.c"], extension: ["f3.c", "f7.c"] }))
    scenario(`a search that picks files by ${choice} is sent few others, until it wants them too`, async (world) => {
      const kinds = ["f0.o", "f1.o", "f2.o", "f3.c", "f4.o", "f5.o", "f6.o", "f7.c", "f8.o", "f9.o"];
      const directories = numbered(80, "d");
      const paths = directories.flatMap((directory) => kinds.map((name) => `${directory}/${name}`));
      await put(await world.laptop("office"), noisyFiles(paths, 4 * KB));
      const laptop = await world.laptop("laptop", LINK);
      const search = (from: string[], wanted: string[]) => async () => {
        await laptop.files.readdir("/");
        for (const directory of from)
          for (const name of await laptop.files.readdir(directory))
            if (wanted.includes(name)) await laptop.files.readFile(`${directory}/${name}`);
      };
      const picky = await cost(world, laptop, search(directories.slice(0, 60), names));
      const whole = await cost(world, laptop, search(directories.slice(60), kinds));
      expect(picky.received).toBeLessThan(MB);
      expect(whole.ms).toBeLessThan(1200);
    });

  scenario("opening files for writing alone fetches no contents, until they are written", async (world) => {
    const paths = numbered(60, "d/f");
    await put(await world.laptop("office"), noisyFiles(paths, 4 * KB));
    const laptop = await world.laptop("laptop", LINK);
    await laptop.files.readdir("d");
    const each = async (work: (handle: FileHandle) => Promise<unknown>) => {
      for (const path of paths) {
        const { ino } = await laptop.files.stat(path);
        const handle = await laptop.client.fs.open(Number(ino), { write: true, mayOnlyTouch: true });
        await work(handle).finally(() => handle.release());
      }
    };
    expect((await cost(world, laptop, () => each((handle) => handle.setattr({ mtimeNs: 1n })))).ms).toBe(0);
    await world.wait(10_000);
    expect(await laptop.files.availability("d")).toMatchObject({ cachedBytes: 0 });
    const writing = () => each((handle) => handle.write(Buffer.from("!"), 1));
    expect((await cost(world, laptop, writing)).ms).toBeLessThan(12 * TRIP_MS);
    const expected = Buffer.from(noisyFiles(paths, 4 * KB)[paths[30]]).fill("!", 1, 2);
    expect(await laptop.files.readFile(paths[30])).toEqual(expected);
  });

  scenario('"off" fetches nothing that was not asked for', async (world) => {
    const { paths } = await grouped(world, 20, 10 * KB);
    const laptop = await world.laptop("laptop", LINK, { prefetch: "off" });
    await walk(laptop, "/", false);
    await readAll(world, laptop, paths.slice(0, 5));
    await world.wait(10_000);
    expect(await cachedOf(laptop, paths)).toEqual(paths.slice(0, 5));
    expect(receivedAt(laptop, "prefetch")).toBe(0);
  });

  scenario("a person who opens files one by one starts no scan", async (world) => {
    const paths = numbered(30, "d/f");
    await put(await world.laptop("office"), noisyFiles(paths, 10 * KB));
    const laptop = await world.laptop("laptop", LINK);
    const picked = paths.filter((_, index) => index % 7 === 0);
    await readAll(world, laptop, picked, 1000);
    expect(await cachedOf(laptop, paths)).toEqual(picked);
  });

  for (const how of ["write", "rename"] as const)
    scenario(`files used together are learned, across a restart and a save by ${how}`, async (world) => {
      const office = await world.laptop("office");
      const paths = ["p/plan", "q/notes", "r/costs", "s/photo"];
      await put(office, noisyFiles(paths, 20 * KB));
      const laptop = await world.laptop("laptop", LINK);
      await readAll(world, laptop, paths, 1000);
      await laptop.stop("close");
      const newer = noisyFiles(paths, 20 * KB, 2);
      for (const path of paths) {
        await office.files.writeFile(how === "write" ? path : `${path}.tmp`, newer[path]!);
        if (how === "rename") await office.files.rename(`${path}.tmp`, path);
      }
      await office.files.sync();
      await laptop.start();
      await world.wait(1000);
      await readAll(world, laptop, [paths[0]!], 1000);
      const { ms } = await cost(world, laptop, async () => {
        for (const path of paths) expect((await laptop.files.readFile(path)).equals(newer[path]!)).toBe(true);
      });
      expect(ms).toBeLessThan(TRIP_MS / 2);
    });
});
