import { expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { WATCH_MS } from "../src/prefetch/revisions.js";
import { colleagues, cost, goOffline, KB, MB, noise, put, SLOW, scenario, TRIP_MS, until } from "./support/scenario.js";

const SAVES: Record<string, (laptop: Laptop, path: string, data: Buffer) => Promise<void>> = {
  "in place": ({ files }, path, data) => files.writeFile(path, data),
  "by rename": async ({ files }, path, data) => {
    await files.writeFile(`${path}~`, data);
    await files.rename(`${path}~`, path);
  },
};

/** What Bob receives because Ann saves a new 200 KB version. */
async function receivedForSave(world: World, ann: Laptop, bob: Laptop, seed: number): Promise<number> {
  const save = () => put(ann, { "d/plan": noise(200 * KB, seed) }).then(() => world.wait(2000));
  return (await cost(world, bob, save)).received;
}

for (const [how, save] of Object.entries(SAVES))
  for (const size of [2 * KB, 500 * KB])
    scenario(
      `${size} bytes that a colleague has saved ${how} are read without a wait, time after time`,
      async (world) => {
        const [ann, bob] = await colleagues(world, { "d/plan": noise(size) }, "1MB/s,50ms");
        for (let seed = 2; seed < 7; seed++) {
          await save(ann, "d/plan", noise(size, seed));
          await world.wait(3000);
          const read = async () => expect((await bob.files.readFile("d/plan")).equals(noise(size, seed))).toBe(true);
          expect((await cost(world, bob, read)).ms).toBe(0);
        }
      },
    );

scenario("a reader who goes offline has the last save", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "old" });
  await SAVES["by rename"]!(ann, "d/plan", Buffer.from("new"));
  await world.wait(1000);
  await goOffline(world, bob);
  expect(await bob.files.readFile("d/plan", "utf8")).toBe("new");
});

scenario("a reader who has just been cut off with a part of the last save gets the one before", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "old" });
  await put(ann, { "d/plan": noise(8 * MB) });
  await world.wait(5000);
  bob.cut();
  const { ms } = await cost(world, bob, async () => expect(await bob.files.readFile("d/plan", "utf8")).toBe("old"));
  expect(ms).toBeLessThanOrEqual(3001);
});

scenario("only the chunks that have changed are fetched", async (world) => {
  const data = noise(3 * MB);
  const [ann, bob] = await colleagues(world, { "d/plan": data });
  const edited = Buffer.concat([data.subarray(0, MB), Buffer.from("inserted"), data.subarray(MB)]);
  const save = () => SAVES["by rename"]!(ann, "d/plan", edited).then(() => world.wait(3000));
  expect((await cost(world, bob, save)).received).toBeLessThan(100 * KB);
  expect((await cost(world, bob, () => bob.files.readFile("d/plan"))).ms).toBe(0);
});

scenario("a file that is not opened again is fetched twice, and then left alone", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "old" });
  const received = [];
  for (let seed = 1; seed <= 4; seed++) received.push(await receivedForSave(world, ann, bob, seed));
  expect(received.map((bytes) => bytes > 100 * KB)).toEqual([true, true, false, false]);
});

scenario("a file that was read long ago is not fetched", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "old" });
  await world.wait(WATCH_MS);
  expect(await receivedForSave(world, ann, bob, 1)).toBeLessThan(2 * KB);
});

scenario("a file of which only the start was read is not fetched", async (world) => {
  const [ann, bob] = [await world.laptop("ann"), await world.laptop("bob")];
  await put(ann, { "d/plan": noise(4 * MB, 9) });
  const file = await bob.files.open("d/plan");
  await file.read(Buffer.alloc(KB), 0, KB, 0);
  await file.close();
  expect(await receivedForSave(world, ann, bob, 1)).toBeLessThan(2 * KB);
});

for (const prefetch of ["groups", "off"] as const)
  scenario(`with prefetch = ${prefetch}, a colleague's save is not fetched`, async (world) => {
    const [reader, writer] = await colleagues(world, { "d/plan": "old" }, undefined, { prefetch });
    expect(await receivedForSave(world, writer, reader, 1)).toBeLessThan(2 * KB);
  });

scenario("watching a file does not move its writer's offline work out of order", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/reference": "old" }, SLOW);
  await goOffline(world, ann);
  await ann.files.writeFile("objects", noise(MB));
  await ann.files.unlink("d/reference");
  ann.cut(false);
  await until(world, () => ann.files.status().link.state === "connected");
  await world.wait(40 * TRIP_MS);
  expect(ann.files.status().unsent.bytes).toBeGreaterThan(MB / 2);
  await goOffline(world, ann);
  await world.wait(5000);
  expect(await bob.files.readFile("d/reference", "utf8")).toBe("old");
});
