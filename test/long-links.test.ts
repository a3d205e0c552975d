import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { cachedOf, noisyFiles, readAll, receivedAt, walk } from "./support/reading.js";
import {
  cost,
  drained,
  goOffline,
  KB,
  MB,
  newcomer,
  noise,
  numbered,
  prose,
  put,
  scenario,
  serverHas,
  tree,
} from "./support/scenario.js";

const SATELLITE = "1024KB/s,600ms";
const TRIP_MS = 600;

/** What the bytes need on that link, with their packets' headers. */
function limitMs(files: Record<string, Buffer>): number {
  return (1.07 * 1000 * Object.values(files).reduce((sum, data) => sum + data.length, 0)) / MB;
}

/** A laptop that has found the link's rate. */
async function uploader(world: World): Promise<Laptop> {
  const laptop = await world.laptop("ann", SATELLITE);
  await put(laptop, { "warm/up": noise(6 * MB, 99) });
  return laptop;
}

async function write(laptop: Laptop, files: Record<string, Buffer>): Promise<void> {
  for (const [name, data] of Object.entries(files)) await laptop.files.writeFile(name, data);
}

/** Every twentieth file is too large to travel with its update. */
function mixture(count: number): Record<string, Buffer> {
  return Object.fromEntries(numbered(count, "f").map((name, at) => [name, noise(at % 20 ? 25 * KB : 500 * KB, at)]));
}

describe("an upload of large files among small ones", () => {
  scenario("keeps a long link full", async (world) => {
    const [ann, files] = [await uploader(world), mixture(160)];
    const { ms } = await cost(world, ann, () => put(ann, files));
    expect(ms).toBeLessThan(limitMs(files) + 3 * TRIP_MS);
    expect(await serverHas(world, "f000140", files.f000140!)).toBe(true);
  });

  for (const cutAtMs of [700, 1000, 1400, 1900, 2500])
    scenario(`leaves a prefix when it is cut at ${cutAtMs} ms, and then goes on`, async (world) => {
      const [ann, files] = [await uploader(world), mixture(80)];
      await write(ann, files);
      await world.wait(cutAtMs);
      await ann.stop("kill");
      const { "warm/up": _, ...arrived } = await tree(await newcomer(world));
      expect(Object.keys(arrived)).toEqual(Object.keys(files).slice(0, Object.keys(arrived).length));
      await ann.start();
      await ann.files.sync();
      const all = await tree(await newcomer(world));
      for (const [name, data] of Object.entries(files)) expect(all[name] === data.toString("latin1")).toBe(true);
    });

  scenario("commits the small ones when the server refuses a large one's last parts", async (world) => {
    const ann = await uploader(world);
    await put(ann, { doc: "committed" });
    const { disk } = world.serverHost;
    const { capacityBytes } = disk;
    disk.capacityBytes = Math.round(disk.usedBytes / 0.9);
    await write(ann, { "doc.tmp": noise(400 * KB), ...noisyFiles(["a", "b"], KB) });
    await ann.files.rename("doc.tmp", "doc");
    const { ms } = await cost(world, ann, () => expect(ann.files.sync()).rejects.toThrow("doc (ENOSPC)"));
    expect(ms).toBeLessThan(6 * TRIP_MS);
    ann.cut();
    const seen = await tree(await newcomer(world));
    expect([Object.keys(seen).sort(), seen.doc]).toEqual([["a", "b", "doc", "warm/up"], "committed"]);
    ann.cut(false);
    disk.capacityBytes = capacityBytes;
    await drained(world, ann);
    expect(await serverHas(world, "doc", noise(400 * KB))).toBe(true);
  });

  for (const afterMs of [100, 400, 700])
    scenario(`takes a new save and a delete of the large ones ${afterMs} ms later`, async (world) => {
      const ann = await uploader(world);
      await write(ann, { saved: noise(200 * KB), a: noise(KB), deleted: noise(200 * KB, 2), b: noise(KB, 2) });
      await world.wait(afterMs);
      await ann.files.writeFile("saved", "second");
      await ann.files.unlink("deleted");
      await ann.files.sync();
      const seen = await tree(await newcomer(world));
      expect([Object.keys(seen).sort(), seen.saved]).toEqual([["a", "b", "saved", "warm/up"], "second"]);
    });
});

async function reader(world: World, files: Record<string, Buffer | string>): Promise<Laptop> {
  const office = await world.laptop("office");
  await put(office, files);
  await office.stop("close");
  const laptop = await world.laptop("bob", SATELLITE);
  await laptop.files.readdir("/");
  return laptop;
}

describe("large files", () => {
  const paths = numbered(24, "photo");
  const photos = noisyFiles(paths, MB);

  scenario("that a program reads one after another keep a long link full", async (world) => {
    const bob = await reader(world, photos);
    await readAll(world, bob, paths.slice(0, 4));
    const { ms } = await cost(world, bob, async () => {
      for (const path of paths.slice(4)) expect((await bob.files.readFile(path)).equals(photos[path]!)).toBe(true);
    });
    expect(ms).toBeLessThan(limitMs(photos));
  });

  scenario("are fetched from the program's place on, and at most 8 MB ahead of it", async (world) => {
    const bob = await reader(world, photos);
    await readAll(world, bob, paths.slice(4, 10));
    await world.wait(60_000);
    expect(await cachedOf(bob, paths)).toEqual(paths.slice(4, 18));
  });

  scenario("need no round trip for the second read of a program that starts with a large one", async (world) => {
    const bob = await reader(world, { warm: noise(4 * MB, 99), ...photos });
    await bob.files.readFile("warm");
    await world.wait(60_000);
    const [file, buffer] = [await bob.files.open(paths[0]!), Buffer.alloc(128 * KB)];
    await file.read(buffer, 0);
    expect((await cost(world, bob, () => file.read(buffer, 128 * KB))).ms).toBeLessThan(TRIP_MS / 2);
    expect(buffer.equals(photos[paths[0]!]!.subarray(128 * KB, 256 * KB))).toBe(true);
    await file.close();
  });

  scenario("cost nothing more for a program that keeps stopping after that read", async (world) => {
    const bob = await reader(world, photos);
    const { received } = await cost(world, bob, async () => {
      for (const path of paths.slice(0, 10)) {
        const file = await bob.files.open(path);
        await file.read(Buffer.alloc(128 * KB), 0);
        await world.wait(2000);
        await file.close();
      }
    });
    expect(received).toBeLessThan(10 * 160 * KB + 280 * KB);
  });

  for (const [kind, film] of Object.entries({ noise: noise(12 * MB, 98), text: prose(24 * MB, 98) }))
    scenario(`of ${kind} fill a long link, and hold up other reads by no more than their own length`, async (world) => {
      const others = { "a/small": noise(8 * KB, 1), "b/medium": noise(60 * KB, 2), "c/large": noise(200 * KB, 3) };
      const bob = await reader(world, { film, ...others });
      for (const path of Object.keys(others)) await bob.files.readdir(path.slice(0, 1));
      const [file, buffer] = [await bob.files.open("film"), Buffer.alloc(128 * KB)];
      const playing = (async () => {
        for (let at = 0; at < film.length; at += buffer.length) await file.read(buffer, at);
      })();
      await world.wait(7 * TRIP_MS);
      const { ms, received } = await cost(world, bob, async () => {
        for (const [path, { length }] of Object.entries(others)) {
          const { ms } = await cost(world, bob, () => bob.files.readFile(path));
          expect(ms, path).toBeLessThan(1.6 * TRIP_MS + (2.2 * 1000 * length) / MB);
        }
        const [index, end] = [await bob.files.open("film"), Buffer.alloc(32 * KB)];
        expect((await cost(world, bob, () => index.read(end, film.length - end.length))).ms).toBeLessThan(
          2.6 * TRIP_MS,
        );
        await index.close();
      });
      expect(received).toBeGreaterThan((0.85 * MB * ms) / 1000);
      await playing;
      await file.close();
    });

  /** Reads the first and the last 4 KB. */
  async function sample(laptop: Laptop, path: string): Promise<void> {
    const [file, buffer] = [await laptop.files.open(path), Buffer.alloc(4 * KB)];
    for (const at of [0, MB - 4 * KB]) {
      await file.read(buffer, at);
      expect(buffer.equals(photos[path]!.subarray(at, at + 4 * KB))).toBe(true);
    }
    await file.close();
  }

  for (const [way, order] of Object.entries({ forwards: paths, backwards: paths.toReversed() }))
    scenario(`that a person pages through ${way} are there in time, and no more than two beyond`, async (world) => {
      const bob = await reader(world, {
        ...photos,
        ...noisyFiles(
          paths.map((path) => `${path}.xmp`),
          KB,
          2,
        ),
      });
      await readAll(world, bob, order.slice(0, 5), 3000);
      expect((await cost(world, bob, () => readAll(world, bob, order.slice(5, 10), 3000))).ms).toBeLessThan(15_100);
      await world.wait(60_000);
      expect(await cachedOf(bob, order)).toEqual(order.slice(0, 12));
    });

  scenario("are not guessed at for a person who picks here and there", async (world) => {
    const bob = await reader(world, photos);
    await readAll(
      world,
      bob,
      [0, 1, 3, 4, 6, 2].map((index) => paths[index]!),
      500,
    );
    for (const path of paths.slice(8, 16)) {
      await sample(bob, path);
      await world.wait(1500);
    }
    await world.wait(10_000);
    expect(receivedAt(bob, "prefetch")).toBe(0);
  });

  scenario("of which a program reads only the ends have only those fetched ahead", async (world) => {
    const bob = await reader(world, photos);
    const { ms, received } = await cost(world, bob, async () => {
      for (const path of paths) await sample(bob, path);
    });
    expect(ms).toBeLessThan(14 * TRIP_MS);
    expect(received).toBeLessThan(paths.length * 80 * KB);
  });

  scenario("waste a bounded amount if such a program stops", async (world) => {
    const many = numbered(100, "video");
    const bob = await reader(world, noisyFiles(many, 600 * KB));
    for (const path of many.slice(0, 3)) {
      const file = await bob.files.open(path);
      await file.read(Buffer.alloc(128 * KB), 0);
      await file.close();
    }
    await world.wait(30_000);
    expect(receivedAt(bob, "prefetch")).toBeGreaterThan(0);
    expect(receivedAt(bob, "prefetch")).toBeLessThan(1.5 * MB);
  });
});

describe("a program that reads the start of each file", () => {
  async function readStart(laptop: Laptop, path: string): Promise<Buffer> {
    const [file, buffer] = [await laptop.files.open(path), Buffer.alloc(16 * KB)];
    await file.read(buffer, 0);
    await file.close();
    return buffer;
  }

  const tracks = numbered(4, "music/artist").flatMap((artist) =>
    numbered(3, `${artist}/album`).flatMap((album) => numbered(4, `${album}/track`)),
  );
  const cases: [name: string, paths: string[], size: number, trips: number][] = [
    ["of 100 KB", numbered(30, "photo"), 100 * KB, 9],
    ["of 300 KB", numbered(30, "photo"), 300 * KB, 9],
    ["in a folder each", numbered(30, "music/album").map((album) => `${album}/track`), 600 * KB, 16],
    ["of a tree", tracks, 600 * KB, 32],
  ];
  for (const [name, paths, size, trips] of cases)
    scenario(`${name} has those starts fetched ahead, and no more`, async (world) => {
      const files = noisyFiles(paths, size);
      const others = paths.map((path) => `${path}.pdf`);
      const bob = await reader(world, { ...files, ...noisyFiles(others, 200 * KB, 2) });
      const { ms, received } = await cost(world, bob, async () => {
        for (const path of paths) expect(await readStart(bob, path)).toEqual(files[path]!.subarray(0, 16 * KB));
      });
      expect(ms).toBeLessThan(trips * TRIP_MS);
      expect(received).toBeLessThan(paths.length * 40 * KB);
    });

  scenario("and then the rest has whole files fetched ahead", async (world) => {
    const paths = numbered(24, "photo");
    const files = noisyFiles(paths, 150 * KB);
    const bob = await reader(world, files);
    const { ms } = await cost(world, bob, async () => {
      for (const path of paths) {
        await readStart(bob, path);
        const file = await bob.files.open(path);
        await file.read(Buffer.alloc(134 * KB), 16 * KB);
        await file.close();
      }
    });
    expect(ms).toBeLessThan(limitMs(files) + 10 * TRIP_MS);
  });

  scenario("starts no scan of whole files on a short link", async (world) => {
    const paths = numbered(30, "photo");
    await put(await world.laptop("office"), noisyFiles(paths, 400 * KB));
    const bob = await world.laptop("bob", "2MB/s,20ms");
    const { received } = await cost(world, bob, async () => {
      for (const path of paths) await readStart(bob, path);
      await world.wait(5000);
    });
    expect(received).toBeLessThan(paths.length * 40 * KB);
  });

  scenario("too slowly for any guess waits one round trip for each", async (world) => {
    const paths = numbered(30, "video");
    const bob = await reader(world, noisyFiles(paths, 600 * KB));
    for (const [index, path] of paths.entries()) {
      const { ms } = await cost(world, bob, () => readStart(bob, path));
      if (index > 2) expect(ms).toBeLessThan(1.3 * TRIP_MS);
      await world.wait(1500);
    }
  });
});

scenario("paging through files with a full cache fetches none twice", async (world) => {
  const paths = numbered(30, "slide");
  await put(await world.laptop("office"), noisyFiles(paths, 200 * KB));
  const bob = await world.laptop("bob", "1024KB/s,100ms", { cacheBytes: MB });
  await bob.files.readdir("/");
  const { received } = await cost(world, bob, () => readAll(world, bob, paths, 1000));
  expect(received).toBeLessThan(1.1 * 30 * 200 * KB);
});

scenario("a program that writes in the background does not make a scan of a person's clicks", async (world) => {
  const paths = numbered(20, "photo");
  const bob = await reader(world, noisyFiles(paths, 100 * KB));
  const write = async (): Promise<void> => {
    for (let count = 0; count < 300; count++) await bob.files.writeFile("log", `${count}`).then(() => world.wait(40));
  };
  await Promise.all([write(), readAll(world, bob, [paths[3]!, paths[9]!, paths[14]!], 1200)]);
  expect(receivedAt(bob, "prefetch")).toBe(0);
});

describe("a program that goes here and there by path", () => {
  const directories = numbered(60, "objects/d");
  const paths = directories.map((directory) => `${directory}/object`);

  scenario("waits a few round trips, and not two for each directory", async (world) => {
    const files = noisyFiles(paths, 2 * KB);
    const bob = await reader(world, { ...files, "other/file": "unwanted" });
    const { ms } = await cost(world, bob, async () => {
      for (const path of paths.toReversed()) expect(await bob.files.readFile(path)).toEqual(files[path]);
    });
    expect(ms).toBeLessThan(16 * TRIP_MS);
    await bob.files.readdir("other");
    expect(await cachedOf(bob, ["other/file"])).toEqual([]);
  });

  scenario("gets no contents but those of its first lookups while it only looks at names", async (world) => {
    const bob = await reader(world, noisyFiles(paths, 2 * KB));
    const { ms } = await cost(world, bob, async () => {
      for (const path of paths) expect((await bob.files.stat(path)).size).toBe(2 * KB);
    });
    expect(ms).toBeLessThan(10 * TRIP_MS);
    await world.wait(10_000);
    expect((await cachedOf(bob, paths)).length).toBeLessThan(8);
  });

  scenario("and reads files of 80 KB has the others of that extension fetched", async (world) => {
    const [covers, notes] = ["cover.jpg", "notes.pdf"].map((name) => directories.map((path) => `${path}/${name}`));
    const files = noisyFiles(covers!, 80 * KB);
    const bob = await reader(world, { ...files, ...noisyFiles(notes!, 80 * KB, 2) });
    const { ms } = await cost(world, bob, () => readAll(world, bob, covers!));
    expect(ms).toBeLessThan(limitMs(files) + 14 * TRIP_MS);
    expect(await cachedOf(bob, notes!)).toEqual([]);
  });

  scenario("is guessed at more widely the longer it goes on missing, as a compiler does", async (world) => {
    const headers = numbered(4, "include/d").flatMap((directory) => numbered(150, `${directory}/h`));
    const bob = await reader(world, noisyFiles(headers, 6 * KB));
    const wanted = Array.from({ length: 60 }, (_, index) => headers[(index % 4) * 150 + 149 - Math.floor(index / 4)]!);
    expect((await cost(world, bob, () => readAll(world, bob, wanted))).ms).toBeLessThan(25 * TRIP_MS);
  });

  scenario("wastes a bounded amount if it wants little, and none if it is a person", async (world) => {
    const unwanted = directories.flatMap((directory) => numbered(2, `${directory}/f`));
    const bob = await reader(world, { ...noisyFiles(paths, KB), ...noisyFiles(unwanted, 50 * KB, 2) });
    await readAll(world, bob, paths.slice(0, 5), 1000);
    expect(receivedAt(bob, "prefetch")).toBe(0);
    await readAll(world, bob, paths.slice(-5));
    await world.wait(30_000);
    expect(receivedAt(bob, "prefetch")).toBeGreaterThan(0);
    expect(receivedAt(bob, "prefetch")).toBeLessThan(1.2 * MB);
  });
});

scenario("a walk of many small directories asks for more of them at once as it goes", async (world) => {
  const paths = numbered(300, "tree/d").map((directory) => `${directory}/file`);
  const bob = await reader(world, Object.fromEntries(paths.map((path) => [path, ""])));
  const { ms } = await cost(world, bob, async () => expect(await walk(bob, "tree", false)).toBe(300));
  expect(ms).toBeLessThan(13 * TRIP_MS);
});

scenario(
  "after a restart, a backlog's large files do not each wait to hear what the server has of them",
  async (world) => {
    const ann = await world.laptop("ann", "1MB/s,200ms");
    const names = numbered(100, "log");
    await put(ann, Object.fromEntries(names.map((name, seed) => [name, noise(70 * KB, seed)])));
    await goOffline(world, ann);
    for (const name of names) await ann.files.appendFile(name, "a line\n");
    await ann.restart("close");
    ann.cut(false);
    expect((await cost(world, ann, () => ann.files.sync())).ms).toBeLessThan(3000);
  },
);

for (const [what, limitTrips, work] of [
  ["pin", 10, (laptop: Laptop) => laptop.files.pin("wide")],
  ["walk", 14, (laptop: Laptop) => walk(laptop, "wide", false)],
] as const)
  scenario(`a ${what} of 600 small folders has many listings on their way`, async (world) => {
    await put(
      await world.laptop("office"),
      noisyFiles(
        numbered(300, "wide/").map((path) => `${path}/s/f`),
        10,
      ),
    );
    await (world.laptops[0] as Laptop).client.close();
    const ann = await world.laptop("ann", "1MB/s,200ms");
    expect((await cost(world, ann, () => work(ann))).ms).toBeLessThan(limitTrips * 200);
  });
