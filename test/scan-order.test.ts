import { expect } from "vitest";
import type { World } from "../src/lab/world.js";
import { noisyFiles, readAll } from "./support/reading.js";
import { cost, KB, numbered, put, scenario } from "./support/scenario.js";

const TRIP_MS = 100;

async function alone(world: World, files: Record<string, Buffer>) {
  const office = await world.laptop("office");
  await put(office, files);
  await office.stop("close");
  const laptop = await world.laptop("laptop", `1MB/s,${TRIP_MS}ms`);
  const read = (paths: readonly string[], thinkMs = 0) =>
    cost(world, laptop, () => readAll(world, laptop, paths, thinkMs));
  return { laptop, read };
}

const mail = numbered(1500, "mail/");
const parts = {
  "from the middle": mail.slice(1100, 1300),
  "backwards from the middle": mail.slice(700, 900).reverse(),
  "backwards from the end": mail.slice(-200).reverse(),
  "in two places": [...mail.slice(1300, 1400), ...mail.slice(100, 200)],
};

for (const [how, paths] of Object.entries(parts))
  scenario(`a scan follows a program that reads a folder ${how}`, async (world) => {
    const { laptop, read } = await alone(world, noisyFiles(mail, 2 * KB));
    await laptop.files.readdir("mail");
    expect((await read(paths)).ms).toBeLessThan(20 * TRIP_MS);
  });

for (const count of [1500, 11_000])
  scenario(
    `a scan takes on an unlisted folder of ${count} files, once its program keeps missing there`,
    async (world) => {
      const paths = numbered(count, "set/");
      const { read } = await alone(world, noisyFiles(paths, 100));
      expect((await read(paths.slice(-300))).ms).toBeLessThan(40 * TRIP_MS);
    },
  );

for (const [photo, label] of [
  [".jpg", ".txt"],
  [".png", "-mask.png"],
])
  scenario(
    `a scan leaves the ${photo} photos between the ${label} files that are read, until one is`,
    async (world) => {
      const [photos, labels] = [photo, label].map((suffix) => numbered(60, "set/").map((name) => name + suffix));
      const { laptop, read } = await alone(world, { ...noisyFiles(photos, 70 * KB), ...noisyFiles(labels, 100) });
      await laptop.files.readdir("set");
      const { ms, received } = await read(labels);
      expect(ms).toBeLessThan(8 * TRIP_MS);
      expect(received).toBeLessThan(60 * KB);
      expect((await read(photos)).ms).toBeLessThan(55 * TRIP_MS);
    },
  );

scenario("a spread of names is not starved by earlier ones that came to nothing", async (world) => {
  const trees = ["a", "b", "c"].map((top) => numbered(30, `${top}/`).flatMap((folder) => numbered(20, `${folder}/`)));
  const runs = numbered(60, "runs/").flatMap((folder) => [`${folder}/meta`, `${folder}/log`]);
  const { laptop, read } = await alone(world, { ...noisyFiles(trees.flat(), 4 * KB), ...noisyFiles(runs, 100) });
  for (const tree of trees) await read([0, 20, 40, 60].map((index) => tree[index])).then(() => world.wait(5000));
  const { ms } = await cost(world, laptop, async () => {
    for (const path of runs) await laptop.files.stat(path);
  });
  expect(ms).toBeLessThan(20 * TRIP_MS);
});

scenario("a slow loop over numbered files is followed from n9 to n10", async (world) => {
  const paths = Array.from({ length: 120 }, (_, index) => `frames/n${index + 1}.raw`);
  const { read } = await alone(world, noisyFiles(paths, 4 * KB));
  const wanted = paths.slice(0, 30);
  expect((await read(wanted, 300)).ms).toBeLessThan(300 * wanted.length + 7 * TRIP_MS);
});
