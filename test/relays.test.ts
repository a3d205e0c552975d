import { expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { WATCH_MS } from "../src/prefetch/revisions.js";
import { blobsOf, cost, drained, KB, MB, MINUTE, noise, outcome, put, scenario } from "./support/scenario.js";

const LINK = "1MB/s,50ms";
const [OLD, NEW] = [noise(100 * KB, 1), noise(4 * MB, 2)];
/** What `NEW` takes on either link. */
const TRANSFER_MS = 4400;

const SAVES: Record<string, (laptop: Laptop, data: Buffer) => Promise<void>> = {
  "in place": ({ files }, data) => files.writeFile("d/plan", data),
  "by rename": async ({ files }, data) => {
    await files.writeFile("d/plan~", data);
    await files.rename("d/plan~", "d/plan");
  },
};

/** Bob has read the file, and unless `isWatched` so long ago that he guesses nothing. */
async function pair(world: World, isWatched = false, settings: Parameters<World["laptop"]>[2] = {}) {
  const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK, settings)];
  await put(ann, { "d/plan": OLD });
  await bob.files.readFile("d/plan");
  await world.wait(isWatched ? 1000 : WATCH_MS + 1000);
  return [ann, bob] as const;
}

function reading(world: World, reader: Laptop, expected: Buffer) {
  return cost(world, reader, async () => expect((await reader.files.readFile("d/plan")).equals(expected)).toBe(true));
}

for (const [how, save] of Object.entries(SAVES)) {
  scenario(`a reader who waits for a save ${how} has it soon after the server, and receives it once`, async (world) => {
    const [ann, bob] = await pair(world);
    await save(ann, NEW);
    await world.wait(100);
    const { ms, received } = await reading(world, bob, NEW);
    expect(ms).toBeLessThan(1.15 * TRANSFER_MS);
    expect(received).toBeLessThan(1.1 * NEW.length);
  });

  scenario(`so does one who has read the file lately, and comes late in the upload of a save ${how}`, async (world) => {
    const [ann, bob] = await pair(world, true);
    await save(ann, NEW);
    await world.wait(0.8 * TRANSFER_MS);
    expect((await reading(world, bob, NEW)).ms).toBeLessThan(0.35 * TRANSFER_MS);
  });
}

scenario("a new client gets a file that nobody shares yet in the same way", async (world) => {
  const ann = await world.laptop("ann", LINK);
  await put(ann, { "d/plan": OLD });
  await ann.files.writeFile("d/plan", NEW);
  expect((await reading(world, await world.laptop("bob", LINK), NEW)).ms).toBeLessThan(1.2 * TRANSFER_MS);
});

scenario("what the writer only refers to is not relayed", async (world) => {
  const [ann, bob] = await pair(world);
  await put(ann, { "d/plan": NEW });
  await bob.files.readFile("d/plan");
  const longer = Buffer.concat([NEW, noise(MB, 3)]);
  await ann.files.writeFile("d/plan", longer);
  await world.wait(100);
  expect((await reading(world, bob, longer)).received).toBeLessThan(1.25 * MB);
});

scenario("if the writer vanishes, the reader gets the old version whole, and later only the rest", async (world) => {
  const [ann, bob] = await pair(world);
  await ann.files.writeFile("d/plan", NEW);
  await world.wait(100);
  const read = reading(world, bob, OLD);
  await world.wait(TRANSFER_MS / 2);
  ann.cut();
  expect((await read).received).toBeGreaterThan(1.5 * MB);
  const rest = await cost(world, bob, async () => {
    ann.cut(false);
    await drained(world, ann);
    await world.wait(200);
    await reading(world, bob, NEW);
  });
  expect(rest.received).toBeLessThan(2.75 * MB);
});

scenario("a relay that comes to nothing leaves nothing in the cache", async (world) => {
  const [ann, bob] = await pair(world, true);
  const before = blobsOf(bob);
  await ann.files.writeFile("d/plan", NEW);
  await world.wait(TRANSFER_MS / 2);
  ann.cut();
  expect(blobsOf(bob).length).toBe(before.length + 1);
  await world.wait(3 * MINUTE);
  expect(blobsOf(bob)).toEqual(before);
});

scenario("a stash gives way to a program's writes", async (world) => {
  const [ann, bob] = await pair(world, true, { cacheBytes: 16 * MB });
  await ann.files.writeFile("d/plan", NEW);
  await world.wait(0.8 * TRANSFER_MS);
  ann.cut();
  bob.cut();
  await world.wait(5000);
  expect(await outcome(bob.files.writeFile("d/large", noise(15 * MB, 4)))).toBe("ok");
});

scenario("damage in a stash is not served", async (world) => {
  const [ann, bob] = await pair(world, true);
  const before = blobsOf(bob);
  await ann.files.writeFile("d/plan", NEW);
  await world.wait(TRANSFER_MS / 2);
  bob.host.disk.flipByte(blobsOf(bob).find((path) => !before.includes(path)) as string, 1000);
  await reading(world, bob, NEW);
});

scenario("guesses at many saves that are on their way keep to the allowance of revisions", async (world) => {
  const [ann, bob] = await pair(world, true);
  const paths = ["d/a", "d/b", "d/c", "d/d"];
  await put(ann, Object.fromEntries(paths.map((path) => [path, "old"])));
  for (const path of paths) await bob.files.readFile(path);
  const { received } = await cost(world, bob, async () => {
    await put(ann, Object.fromEntries(paths.map((path, seed) => [path, noise(3 * MB, 10 + seed)])));
    await world.wait(10_000);
  });
  expect(received / MB).toBeCloseTo(4.4, 0);
});

scenario("a relay keeps to the prefetch budget", async (world) => {
  const [ann, bob] = await pair(world, false, { prefetchBudgetBytes: MB });
  await ann.files.writeFile("d/plan", NEW);
  await world.wait(100);
  const { received } = await cost(world, bob, async () => (await bob.files.open("d/plan")).close());
  expect(received / MB).toBeCloseTo(1, 0);
});

for (const settings of [{ prefetch: "off" }, { prefetch: "groups" }, { deltas: false }] as const)
  scenario(`with ${JSON.stringify(settings)}, nothing is relayed`, async (world) => {
    const [ann, bob] = await pair(world, false, settings);
    await ann.files.writeFile("d/plan", NEW);
    await world.wait(100);
    const { received } = await cost(world, bob, async () => (await bob.files.open("d/plan")).close());
    expect(received).toBeLessThan(100 * KB);
  });

scenario("a scan of large files that are all on their way keeps up with their upload", async (world) => {
  const [ann, bob] = await pair(world);
  const files = Array.from({ length: 8 }, (_, seed) => noise(MB, 20 + seed));
  for (const [index, data] of files.entries()) await ann.files.writeFile(`d/${index}`, data);
  await world.wait(100);
  const { ms, received } = await cost(world, bob, async () => {
    await bob.files.readdir("d");
    for (const [index, data] of files.entries())
      expect((await bob.files.readFile(`d/${index}`)).equals(data)).toBe(true);
  });
  expect(ms).toBeLessThan(2.1 * TRANSFER_MS);
  expect(received).toBeLessThan(8.75 * MB);
});

scenario("a pinned file is current soon after its upload", async (world) => {
  const [ann, bob] = await pair(world);
  await bob.files.pin("d");
  await put(ann, { "d/plan": NEW });
  await world.wait(500);
  expect((await reading(world, bob, NEW)).ms).toBe(0);
});
