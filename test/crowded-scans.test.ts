import { expect, test } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { DEFAULT_PRIORITIES, priorityOf, replyPolicyOf } from "../src/protocol/priorities.js";
import { noisyFiles, readAll, walk } from "./support/reading.js";
import { cost, KB, MB, MINUTE, noise, numbered, put, scenario } from "./support/scenario.js";

const tree = (top: string, folders: number, files: number) =>
  numbered(folders, `${top}/d`).flatMap((folder) => numbered(files, `${folder}/f`));

async function alone(world: World, files: Record<string, Buffer>): Promise<Laptop> {
  const office = await world.laptop("office");
  await put(office, files);
  await office.stop("close");
  return world.laptop("laptop", "1MB/s,100ms");
}

async function download(world: World, laptop: Laptop): Promise<void> {
  laptop.files.readFile("large/film").catch(() => {});
  await world.wait(3000);
}

scenario("a pin that is filling does not hold up a search", async (world) => {
  const laptop = await alone(world, {
    ...noisyFiles(tree("pinned", 10, 20), 50 * KB),
    ...noisyFiles(tree("t", 5, 20), 8 * KB, 2),
  });
  await laptop.files.pin("pinned");
  await world.wait(2000);
  expect((await cost(world, laptop, () => walk(laptop, "t", true))).ms).toBeLessThan(2500);
});

scenario("a scan beside an upload goes on after wrong guesses", async (world) => {
  const [unwanted, wanted] = ["a", "b"].map((kind) => tree("t", 10, 10).map((path) => path.replace("/f", `/${kind}`)));
  const laptop = await alone(world, { ...noisyFiles(unwanted, 30 * KB), ...noisyFiles(wanted, 8 * KB, 2) });
  await laptop.files.writeFile("upload", noise(16 * MB));
  await world.wait(2000);
  const { ms } = await cost(world, laptop, async () => {
    await walk(laptop, "t", false);
    await readAll(world, laptop, wanted);
  });
  expect(ms).toBeLessThan(6000);
});

scenario("a program that reads tags is guessed at beside a download", async (world) => {
  const tracks = numbered(30, "music/");
  const laptop = await alone(world, { ...noisyFiles(tracks, 600 * KB), "large/film": noise(20 * MB) });
  await download(world, laptop);
  const { ms } = await cost(world, laptop, async () => {
    await laptop.files.readdir("music");
    for (const path of tracks) {
      const file = await laptop.files.open(path);
      await file.read(Buffer.alloc(16 * KB), 0);
      await file.close();
    }
  });
  expect(ms).toBeLessThan(6500);
});

scenario("a scan whose program has gone is not taken up by another, or by a person", async (world) => {
  const laptop = await alone(world, noisyFiles(tree("t", 20, 20), 30 * KB));
  await laptop.files.readdir("t");
  for (const folder of numbered(2, "t/d")) await walk(laptop, folder, true);
  await world.wait(60 * MINUTE);
  const { received } = await cost(world, laptop, async () => {
    await laptop.files.readFile("t/d000002/f000000");
    await world.wait(MINUTE);
  });
  expect(received).toBeLessThan(10 * KB);
});

test("scans stay behind reads when name changes are put first, and their share fits in the total", () => {
  const order = ["validate", "store-attr", "fetch", "store-fast", "store-data", "prefetch"] as const;
  expect(priorityOf({ ...DEFAULT_PRIORITIES, order }, "scan")).toBe(order.indexOf("prefetch"));
  const minimumShares = { ...DEFAULT_PRIORITIES.minimumShares, "store-data": 0.8 };
  const shares = replyPolicyOf({ ...DEFAULT_PRIORITIES, minimumShares }).minimumShares;
  expect(shares.reduce((sum, share) => sum + share)).toBeCloseTo(0.9);
});

scenario("guesses take no share of a link that many waiting programs fill", async (world) => {
  const paths = tree("t", 12, 20);
  const office = await world.laptop("office");
  await put(office, noisyFiles(paths, 8 * KB));
  const laptop = await world.laptop("laptop", "64KB/s,10ms");
  await laptop.files.writeFile("upload", noise(2 * MB));
  const picks = numbered(12, "t/d").map((folder) => [3, 17, 8, 12].map((at) => `${folder}/${numbered(20, "f")[at]}`));
  const { ms } = await cost(world, laptop, () => Promise.all(picks.map((own) => readAll(world, laptop, own))));
  expect(ms).toBeLessThan((1.4 * 1000 * picks.flat().length * 8) / 64);
});

scenario("a build is guessed at beside a search", async (world) => {
  const sources = numbered(60, "").map((name, index) => `src/m${index % 12}/${name}.c`);
  const laptop = await alone(world, { ...noisyFiles(tree("t", 20, 30), 12 * KB), ...noisyFiles(sources, 3 * KB, 2) });
  const searching = walk(laptop, "t", true);
  await world.wait(2000);
  expect((await cost(world, laptop, () => readAll(world, laptop, sources))).ms).toBeLessThan(3000);
  await searching;
});
