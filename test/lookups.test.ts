import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { cachedOf, noisyFiles } from "./support/reading.js";
import { cost, goOffline, KB, MB, noise, numbered, outcome, put, scenario, tree } from "./support/scenario.js";

const TRIP_MS = 200;
const LINK = `1024KB/s,${TRIP_MS}ms`;

async function reader(
  world: World,
  files: Record<string, Buffer | string>,
  link = LINK,
  settings: Parameters<World["laptop"]>[2] = {},
): Promise<Laptop> {
  const office = await world.laptop("office");
  await put(office, files);
  await office.stop("close");
  const bob = await world.laptop("bob", link, settings);
  await bob.files.readdir("/");
  return bob;
}

async function trips(world: World, laptop: Laptop, work: () => Promise<unknown>): Promise<number> {
  return Math.floor((await cost(world, laptop, work)).ms / TRIP_MS);
}

describe("the reply to a lookup", () => {
  scenario("brings a small file, which is then opened without a wait", async (world) => {
    const bob = await reader(world, { "docs/plan": "the plan", "docs/other": "unwanted" });
    expect(
      await trips(world, bob, async () => expect(await bob.files.readFile("docs/plan", "utf8")).toBe("the plan")),
    ).toBe(1);
    expect(await cachedOf(bob, ["docs/other"])).toEqual([]);
  });

  scenario("brings the listings of a chain of directories", async (world) => {
    const path = "src/main/java/org/example/app/core/Main.java";
    const bob = await reader(world, { [path]: "class Main {}" });
    expect(await trips(world, bob, () => bob.files.readFile(path))).toBe(2);
  });

  scenario("halves the round trips for a path through directories that branch", async (world) => {
    const directories = ["a", "a/b", "a/b/c", "a/b/c/d", "a/b/c/d/e", "a/b/c/d/e/f", "a/b/c/d/e/f/g"];
    const files = noisyFiles(
      directories.flatMap((path) => [`${path}/file`, `${path}/side/file`]),
      KB,
    );
    const bob = await reader(world, files);
    expect(await trips(world, bob, () => bob.files.readFile("a/b/c/d/e/f/g/file"))).toBeLessThanOrEqual(4);
    expect(await tree(bob)).toEqual(
      Object.fromEntries(Object.entries(files).map(([path, data]) => [path, data.toString("latin1")])),
    );
  });

  scenario("brings nothing on a metered link or a short one", async (world) => {
    const files = { "docs/plan": "the plan", "docs/old/plan": "the old plan" };
    const metered = await reader(world, files, LINK, { prefetch: "off" });
    const near = await world.laptop("cat", "10MB/s,2ms");
    await metered.files.stat("docs/old");
    expect(await trips(world, metered, () => metered.files.readdir("docs/old"))).toBe(1);
    for (const laptop of [await world.laptop("dan", LINK, { prefetch: "off" }), near]) {
      await laptop.files.stat("docs/plan");
      expect(await cachedOf(laptop, ["docs/plan"])).toEqual([]);
    }
  });

  scenario("wastes a bounded amount on a program that opens nothing", async (world) => {
    const paths = numbered(60, "d").map((directory) => `${directory}/file`);
    const bob = await reader(world, { ...noisyFiles(paths, 40 * KB), large: noise(2 * MB) });
    await bob.files.readFile("large");
    const { received } = await cost(world, bob, async () => {
      for (const path of paths) await bob.files.stat(path).then(() => world.wait(200));
    });
    expect(received).toBeGreaterThan(100 * KB);
    expect(received).toBeLessThan(330 * KB);
  });

  scenario("leaves out a directory that a colleague is using", async (world) => {
    const ann = await world.laptop("ann");
    await put(ann, { "top/mine/file": "mine" });
    const bob = await world.laptop("bob", LINK);
    await bob.files.stat("top/mine");
    await goOffline(world, bob);
    expect(await outcome(bob.files.readdir("top/mine"))).toBe("EHOSTDOWN");
  });

  scenario("keeps what it brought fresh when a colleague comes and changes it", async (world) => {
    const bob = await reader(world, { "top/sub/old": "old", "docs/plan": "first" });
    await Promise.all([bob.files.stat("top/sub"), bob.files.stat("docs/plan")]);
    const ann = await world.laptop("ann", "64KB/s,50ms");
    await ann.files.rename("top/sub/old", "top/sub/new");
    await ann.files.writeFile("docs/plan", "second");
    await world.wait(2 * TRIP_MS);
    expect(await tree(bob)).toEqual({ "top/sub/new": "old", "docs/plan": "second" });
  });
});

describe("what lookups bring ahead, while a colleague comes and changes the tree", () => {
  const DIRECTORIES = ["a", "a/b", "a/b/c", "a/b/c/d", "e", "e/f", "e/g", "e/g/h"];
  const PATHS = DIRECTORIES.flatMap((directory) => [`${directory}/x`, `${directory}/y`]);

  for (let seed = 1; seed <= 8; seed++)
    scenario(`is never read once it is outdated: seed ${seed}`, async (world) => {
      const random = new SeededRandom(seed);
      const model = new Map(DIRECTORIES.map((directory) => [`${directory}/x`, directory]));
      const bob = await reader(world, Object.fromEntries(model));
      const ann = await world.laptop("ann", random.pick(["32KB/s,300ms", "10MB/s,2ms"]), { invalidation: "strict" });
      const change = async (text: string): Promise<void> => {
        const [path, other] = [random.pick(PATHS), random.pick(PATHS)];
        const old = model.get(path);
        if (old === undefined || path === other || random.fraction() < 0.5) {
          await ann.files.writeFile(path, text);
          model.set(path, text);
        } else {
          await ann.files.rename(path, other);
          model.set(other, old).delete(path);
        }
      };
      for (let round = 0; round < 6; round++) {
        const look = world
          .wait(600 * random.fraction())
          .then(() => outcome(bob.files.stat(random.pick([...DIRECTORIES, ...PATHS]))));
        await Promise.all([look, world.wait(600 * random.fraction()).then(() => change(`round ${round}`))]);
        const path = random.pick(PATHS);
        expect(await bob.files.readFile(path, "utf8").catch(({ code }) => code)).toBe(model.get(path) ?? "ENOENT");
      }
      for (const path of PATHS)
        expect(await bob.files.readFile(path, "utf8").catch(({ code }) => code)).toBe(model.get(path) ?? "ENOENT");
    });
});
