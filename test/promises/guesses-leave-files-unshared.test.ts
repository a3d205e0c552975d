import { expect, test } from "vitest";
import { type Laptop, World } from "../../src/lab/world.js";
import { readAll } from "../support/reading.js";
import { cost, FAST, MINUTE, numbered, put, scenario, wholeFile } from "../support/scenario.js";

const VISITED = ["a/x", "b/x", "c/x"];
const PRIVATE = "mine/sub/db";

async function pair(world: World, annLeaves: boolean): Promise<[Laptop, Laptop]> {
  const ann = await world.laptop("ann", FAST);
  await put(ann, Object.fromEntries([...VISITED, PRIVATE].map((path) => [path, "old"])));
  if (annLeaves) await ann.stop("close");
  return [ann, await world.laptop("bob", FAST)];
}

/** Bob's program reads three files, and his client guesses at the rest. */
async function spread(world: World, bob: Laptop): Promise<void> {
  await readAll(world, bob, VISITED);
  await world.wait(5000);
}

/** On shared nodes, each of these would ask the server. */
async function worksAlone(world: World, ann: Laptop): Promise<boolean> {
  const file = await ann.files.open(PRIVATE, "r+");
  const { ms } = await cost(world, ann, async () => {
    await ann.files.mkdir("mine/sub/new");
    await file.handle.lock(wholeFile("write"), true);
  });
  await file.close();
  return ms < 10;
}

scenario("a spread stays out of a tree that a colleague is working in", async (world) => {
  const [ann, bob] = await pair(world, false);
  await spread(world, bob);
  expect(await worksAlone(world, ann)).toBe(true);
});

scenario(
  "one that has entered eight of a colleague's directories goes on to those beside them, and no deeper",
  async (world) => {
    const [ann, bob] = await pair(world, false);
    const paths = numbered(30, "d").map((directory) => `${directory}/x`);
    await put(ann, Object.fromEntries(paths.map((path) => [path, "old"])));
    await readAll(world, bob, paths.slice(0, 9));
    await world.wait(5000);
    expect((await cost(world, bob, () => readAll(world, bob, paths))).ms).toBeLessThan(10);
    const { handle } = await ann.files.open(PRIVATE, "r+");
    expect((await cost(world, ann, () => handle.lock(wholeFile("write"), true))).ms).toBeLessThan(10);
  },
);

for (const bobRestarts of [false, true])
  scenario(
    `a guess is given up when a colleague comes${bobRestarts ? ", and not taken back after a restart" : ""}`,
    async (world) => {
      const [ann, bob] = await pair(world, true);
      await spread(world, bob);
      expect(await bob.files.availability("/")).toMatchObject({ cachedFiles: 4 });
      await world.wait(20 * MINUTE);
      await ann.start();
      await world.wait(2000);
      if (bobRestarts) await bob.restart("kill");
      await world.wait(2000);
      expect(await worksAlone(world, ann)).toBe(true);
      await ann.files.writeFile(PRIVATE, "new");
      expect(await bob.files.readFile(PRIVATE, "utf8")).toBe("new");
    },
  );

scenario("a guess that a program has used counts as use", async (world) => {
  const [ann, bob] = await pair(world, true);
  await spread(world, bob);
  await bob.files.readFile(PRIVATE);
  await ann.start();
  await world.wait(2000);
  expect(await worksAlone(world, ann)).toBe(false);
});

test.each([1, 2, 3, 4, 5, 6])("whatever is guessed and given up, every read is fresh (seed %i)", (seed) =>
  new World(seed).run(async (world) => {
    const random = world.simulation.random.fork();
    const paths = ["a", "b", "c", "d", "e"].flatMap((top) => [`t/${top}/f`, `t/${top}/x/f`, `t/${top}/y/f`]);
    const model = Object.fromEntries(paths.map((path) => [path, "0"]));
    const join = () => world.laptop(`l${world.laptops.length}`, FAST, { invalidation: "strict" });
    const first = await join();
    await put(first, model);
    await first.stop("close");
    let present: Laptop[] = [];
    for (let step = 1; step <= 40; step++) {
      if (step % 8 === 0) {
        for (const laptop of present) await laptop.files.sync().then(() => laptop.stop("close"));
        present = [];
      }
      if (present.length === 0 || random.below(3) === 0) present.push(await join());
      const { files } = random.pick(present);
      for (let count = random.pick([1, 5]); count > 0; count--) {
        const path = random.pick(paths);
        expect(await files.readFile(path, "utf8")).toBe(model[path]);
      }
      await world.wait(random.pick([0, 25, 60, 1000]));
      const path = random.pick(paths);
      model[path] = String(step);
      await random.pick(present).files.writeFile(path, model[path]);
    }
  }),
);

/** Five folders of five of five, each with a file. */
const DEEP = numbered(5, "a").flatMap((a) =>
  numbered(5, "b").flatMap((b) => numbered(5, "c").map((c) => `t/${a}/${b}/${c}/x`)),
);
const LONG = "1MB/s,200ms";

async function walk(laptop: Laptop, directory: string): Promise<void> {
  for (const name of await laptop.files.readdir(directory))
    if ((await laptop.files.lstat(`${directory}/${name}`)).isDirectory()) await walk(laptop, `${directory}/${name}`);
}

scenario("a walk of a tree whose guessed listings were given up is as quick as a first one", async (world) => {
  const [ann] = await pair(world, false);
  await put(ann, Object.fromEntries(DEEP.map((path) => [path, "old"])));
  await ann.stop("close");
  const [bob, cid] = [await world.laptop("bob", LONG), await world.laptop("cid", FAST)];
  for (const path of ["/", "a", "b"]) await bob.files.readdir(path);
  await world.wait(10_000);
  expect(await bob.files.availability("t")).toMatchObject({ files: DEEP.length });
  await walk(cid, "t");
  expect((await cost(world, bob, () => walk(bob, "t"))).ms).toBeLessThan(5000);
});

scenario(
  "a walk of one folder leaves a colleague's others alone, although it has opened their parent",
  async (world) => {
    const [ann, bob] = await pair(world, false);
    await bob.files.readdir("/");
    await walk(bob, "a");
    await world.wait(5000);
    await expect(bob.files.availability("mine")).resolves.toMatchObject({ files: 0 });
    const { handle } = await ann.files.open(PRIVATE, "r+");
    expect((await cost(world, ann, () => handle.lock(wholeFile("write"), true))).ms).toBeLessThan(10);
  },
);

scenario("a spread that has gone deep into eight of a colleague's packages takes in the others", async (world) => {
  const [ann, bob] = await pair(world, false);
  const paths = numbered(60, "modules/p").map((name) => `${name}/lib/index`);
  await put(ann, Object.fromEntries(paths.map((path) => [path, "old"])));
  bob.host.interface.reshape(LONG);
  expect((await cost(world, bob, () => readAll(world, bob, paths))).ms).toBeLessThan(10_000);
});

scenario(
  "a spread that has been all through two of a colleague's subtrees takes in those beside them",
  async (world) => {
    const [ann, bob] = await pair(world, false);
    await put(ann, Object.fromEntries(DEEP.map((path) => [path, "old"])));
    bob.host.interface.reshape(LONG);
    const statAll = async () => {
      for (const path of DEEP) await bob.files.stat(path);
    };
    expect((await cost(world, bob, statAll)).ms).toBeLessThan(15_000);
    await world.wait(5000);
    const { handle } = await ann.files.open(PRIVATE, "r+");
    expect((await cost(world, ann, () => handle.lock(wholeFile("write"), true))).ms).toBeLessThan(10);
  },
);
