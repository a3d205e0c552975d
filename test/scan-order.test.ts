import { expect } from "vitest";
import type { World } from "../src/lab/world.js";
import { cachedOf, noisyFiles, readAll } from "./support/reading.js";
import { cost, KB, MB, numbered, prose, put, scenario } from "./support/scenario.js";

const TRIP_MS = 100;

async function alone(world: World, files: Record<string, Buffer>, settings = {}) {
  const office = await world.laptop("office");
  await put(office, files);
  await office.stop("close");
  const laptop = await world.laptop("laptop", `1MB/s,${TRIP_MS}ms`, settings);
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

const pairs = numbered(60, "").flatMap((name) => [`left/${name}`, `right/${name}`]);

scenario("two folders that are read in turn are both scanned", async (world) => {
  const { read } = await alone(world, noisyFiles(pairs, 2 * KB));
  expect((await read(pairs)).ms).toBeLessThan(14 * TRIP_MS);
});

scenario("so are two whose medium files are open together, as in diff", async (world) => {
  const { laptop } = await alone(world, Object.fromEntries(pairs.map((path, index) => [path, prose(70 * KB, index)])));
  const { ms, received } = await cost(world, laptop, async () => {
    for (let at = 0; at < pairs.length; at += 2) {
      const open = [await laptop.files.open(pairs[at]), await laptop.files.open(pairs[at + 1])];
      for (const file of open) await file.read(Buffer.alloc(70 * KB), 0).then(() => file.close());
    }
  });
  expect(ms).toBeLessThan((1000 * received) / MB + 20 * TRIP_MS);
});

scenario("a slow loop through two folders in turn is followed in both", async (world) => {
  const { read } = await alone(world, noisyFiles(pairs, 2 * KB));
  expect((await read(pairs, 200)).ms).toBeLessThan(200 * pairs.length + 12 * TRIP_MS);
});

scenario("stale attributes in two folders in turn are renewed together", async (world) => {
  const office = await world.laptop("office");
  await put(office, noisyFiles(pairs, 100));
  const laptop = await world.laptop("laptop", `1MB/s,${TRIP_MS}ms`);
  await readAll(world, laptop, pairs);
  for (const path of pairs) await office.files.chmod(path, 0o600);
  await office.files.sync();
  await world.wait(5000);
  const { ms } = await cost(world, laptop, async () => {
    for (const path of pairs) expect((await laptop.files.stat(path)).mode & 0o777).toBe(0o600);
  });
  expect(ms).toBeLessThan(10 * TRIP_MS);
});

scenario("a scan that has met a full cache goes on once its program has made room", async (world) => {
  const [old, wanted] = [numbered(8, "old/"), numbered(300, "new/")];
  const files = { ...noisyFiles(old, MB - 20 * KB), ...noisyFiles(wanted, 2 * KB, 2) };
  const { read } = await alone(world, files, { cacheBytes: 8 * MB });
  await read(old, 1000);
  expect((await read(wanted)).ms).toBeLessThan(40 * TRIP_MS);
});

const changes = {
  "appended to": [100 * KB, { write: true }, (handle) => handle.write(Buffer.from("!"), "end")],
  "cut short": [4 * KB, { write: true, mayOnlyTouch: true }, (handle) => handle.setattr({ size: 100 })],
} as const;

for (const [how, [size, flags, change]] of Object.entries(changes))
  scenario(`files that are ${how} one after another are fetched ahead`, async (world) => {
    const paths = numbered(50, "logs/");
    const { laptop } = await alone(world, Object.fromEntries(paths.map((path) => [path, Buffer.alloc(size, path)])));
    const { ms } = await cost(world, laptop, async () => {
      for (const path of paths) {
        const handle = await laptop.client.fs.open(Number((await laptop.files.stat(path)).ino), flags);
        await change(handle).finally(() => handle.release());
      }
    });
    expect(ms).toBeLessThan(14 * TRIP_MS);
  });

scenario("a program that takes every fifth file earns its scan nothing by missing", async (world) => {
  const paths = numbered(300, "frames/");
  const { laptop, read } = await alone(world, noisyFiles(paths, 30 * KB));
  await laptop.files.readdir("frames");
  expect((await read(paths.filter((_, index) => index % 5 === 0))).received).toBeLessThan(6.5 * MB);
});

scenario("the ends of files are fetched ahead when each end has an open of its own", async (world) => {
  const paths = numbered(30, "logs/");
  const { laptop } = await alone(world, Object.fromEntries(paths.map((path) => [path, Buffer.alloc(600 * KB, path)])));
  const { ms } = await cost(world, laptop, async () => {
    for (const path of paths)
      for (const position of [0, 599 * KB]) {
        const file = await laptop.files.open(path);
        await file.read(Buffer.alloc(KB), position).then(() => file.close());
      }
  });
  expect(ms).toBeLessThan(20 * TRIP_MS);
});

scenario("a wait for a name in a shared folder is not taken for a pause of the program", async (world) => {
  const paths = numbered(5, "work/");
  await put(await world.laptop("office"), noisyFiles(paths, KB));
  const laptop = await world.laptop("laptop", "1MB/s,200ms");
  await laptop.files.readFile(paths[0]);
  await laptop.files.mkdir("work/lock");
  await readAll(world, laptop, [paths[1]], 5000);
  expect(await cachedOf(laptop, paths)).toEqual(paths);
});
