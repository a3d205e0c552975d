import { describe, expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { noisyFiles, readAll } from "../support/reading.js";
import { cost, KB, MB, noise, numbered, put, scenario, serverHas } from "../support/scenario.js";

/** A writer on a slow link, all of whose files a colleague has read. */
async function sharing(world: World, paths: string[]): Promise<[Laptop, Laptop]> {
  const [ann, bob] = [await world.laptop("ann", "256KB/s,100ms"), await world.laptop("bob")];
  await put(ann, Object.fromEntries(paths.map((path) => [path, "old"])));
  await readAll(world, bob, paths);
  return [ann, bob];
}

const MANY = numbered(100, "many/f");
const BACKLOGS: Record<string, (ann: Laptop, bob: Laptop, world: World) => Promise<void>> = {
  async "many shared files"(ann) {
    for (const [path, data] of Object.entries(noisyFiles(MANY, 40 * KB))) await ann.files.writeFile(path, data);
  },
  "a large shared file": (ann) => ann.files.writeFile("large", noise(4 * MB)),
  async "a large file that is pulled too"(ann, bob, world) {
    await ann.files.writeFile("large", noise(4 * MB));
    await world.wait(500);
    bob.files.readFile("large").catch(() => {});
  },
};

for (const [backlog, begin] of Object.entries(BACKLOGS))
  describe(`behind ${backlog}`, () => {
    scenario("a save that a colleague opens takes no more than its share of the link", async (world) => {
      const saves = { small: noise(8 * KB, 7), inline: noise(60 * KB, 8), parts: noise(200 * KB, 9) };
      const [ann, bob] = await sharing(world, [...MANY, "large", ...Object.keys(saves)]);
      await begin(ann, bob, world);
      await world.wait(2000);
      for (const [path, data] of Object.entries(saves)) {
        await ann.files.writeFile(path, data);
        await world.wait(200);
        const { ms } = await cost(world, bob, async () => {
          expect((await bob.files.readFile(path)).equals(data)).toBe(true);
        });
        expect(ms, path).toBeLessThan(1200 + (2.2 * 1000 * data.length) / (256 * KB));
      }
      expect(ann.files.status().unsent.bytes).toBeGreaterThan(MB);
      await ann.files.sync();
    });
  });

scenario("a small change to a large file passes a larger one", async (world) => {
  const [ann, bob] = await sharing(world, ["large", "log"]);
  await put(ann, { log: noise(2 * MB, 2) });
  await bob.files.readFile("log");
  await ann.files.writeFile("large", noise(4 * MB));
  await world.wait(2000);
  await ann.files.appendFile("log", "line");
  await world.wait(200);
  expect((await cost(world, bob, () => bob.files.readFile("log"))).ms).toBeLessThan(1500);
});

scenario("copies that are pulled together are sent once", async (world) => {
  const [ann, bob] = await sharing(world, ["a", "b", "c"]);
  const data = noise(MB);
  const { sent } = await cost(world, ann, async () => {
    for (const path of "abc") await ann.files.writeFile(path, data);
    await world.wait(200);
    for (const copy of await Promise.all([..."abc"].map((path) => bob.files.readFile(path))))
      expect(copy.equals(data)).toBe(true);
  });
  expect(sent).toBeLessThan(1.7 * MB);
});

scenario("a file that is rewritten while it is pulled is not sent twice", async (world) => {
  const [ann, bob] = await sharing(world, ["plan"]);
  const data = noise(MB);
  const { sent } = await cost(world, ann, async () => {
    await ann.files.writeFile("plan", data);
    await world.wait(1000);
    data[0]! ^= 1;
    await ann.files.writeFile("plan", data);
    await world.wait(200);
    expect((await bob.files.readFile("plan")).equals(data)).toBe(true);
  });
  expect(sent).toBeLessThan(1.5 * MB);
  expect(await serverHas(world, "plan", data)).toBe(true);
});
