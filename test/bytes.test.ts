import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { DATA_DIRECTORY } from "../src/lab/world.js";
import { checkServerData } from "../src/server/index.js";
import { noisyFiles } from "./support/reading.js";
import { cost, KB, MB, noise, numbered, prose, put, scenario, TRIP_MS } from "./support/scenario.js";

const LINK = "1024KB/s,50ms";

async function cold(world: World, files: Record<string, Buffer>, link = LINK, settings = {}): Promise<Laptop> {
  await put(await world.laptop("office"), files);
  const laptop = await world.laptop("laptop", link, settings);
  await laptop.files.readdir("/");
  return laptop;
}

async function readAt(laptop: Laptop, path: string, position: number, length: number): Promise<Buffer> {
  const file = await laptop.files.open(path);
  const data = Buffer.alloc(length);
  return data.subarray(0, await file.read(data, position).finally(() => file.close()));
}

/** As the kernel reads for `cat`. */
async function stream(laptop: Laptop, path: string, limit = Number.POSITIVE_INFINITY): Promise<Buffer> {
  const file = await laptop.files.open(path);
  const parts: Buffer[] = [];
  for (let position = 0, count = 1; count > 0 && position < limit; position += count) {
    const part = Buffer.alloc(128 * KB);
    count = await file.read(part, position);
    parts.push(part.subarray(0, count));
  }
  await file.close();
  return Buffer.concat(parts);
}

scenario("a new file that takes little longer than a round trip does not wait for its chunk list", async (world) => {
  const laptop = await cold(world, { warm: noise(2 * MB), new: noise(128 * KB, 2) }, LINK, { prefetch: "off" });
  await laptop.files.readFile("warm");
  expect((await cost(world, laptop, () => laptop.files.readFile("new"))).ms).toBeLessThan(135 + 1.5 * TRIP_MS);
});

describe("only what the other side lacks crosses the link", () => {
  scenario("after an insert, a save by rename and a copy, both ways", async (world) => {
    let data = noise(8 * MB);
    const [ann, bob] = [await world.laptop("ann", "10MB/s,50ms"), await world.laptop("bob", "10MB/s,50ms")];
    await put(ann, { plan: data });
    await bob.files.readFile("plan");
    const insert = (at: number) => {
      data = Buffer.concat([data.subarray(0, at), noise(100, at), data.subarray(at)]);
      return data;
    };
    const steps: [string, () => Promise<void>][] = [
      ["plan", () => ann.files.writeFile("plan", insert(3 * MB))],
      ["plan", () => ann.files.writeFile("tmp", insert(5 * MB)).then(() => ann.files.rename("tmp", "plan"))],
      ["copy", () => ann.files.writeFile("copy", data)],
    ];
    for (const [path, save] of steps) {
      const down = await cost(world, bob, async () => {
        expect((await cost(world, ann, () => save().then(() => ann.files.sync()))).sent).toBeLessThan(96 * KB);
        await world.wait(200);
        expect((await stream(bob, path)).equals(data)).toBe(true);
      });
      expect(down.received).toBeLessThan(96 * KB);
    }
  });

  scenario("after an edit on a slow link, of a file that came over a fast one", async (world) => {
    const data = noise(24 * MB);
    const [ann, bob] = [await world.laptop("ann", "100MB/s,1ms"), await world.laptop("bob", "100MB/s,1ms")];
    await put(ann, { plan: data });
    await stream(bob, "plan");
    for (const laptop of [ann, bob]) laptop.host.interface.reshape(LINK);
    const edited = Buffer.concat([noise(100, 2), data.subarray(0, 20 * MB), noise(100, 3), data.subarray(20 * MB)]);
    const down = await cost(world, bob, async () => {
      expect((await cost(world, ann, () => put(ann, { plan: edited }))).sent).toBeLessThan(128 * KB);
      await world.wait(200);
      expect((await stream(bob, "plan")).equals(edited)).toBe(true);
    });
    expect(down.received).toBeLessThan(192 * KB);
  });

  scenario("when a short block repeats deep in a file, and in an archive of small files", async (world) => {
    const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
    const members = Array.from({ length: 30 }, (_, index) => noise(100 * KB, 10 + index));
    await put(ann, Object.fromEntries(members.entries()));
    for (const index of members.keys()) await bob.files.readFile(`${index}`);
    for (const [path, data, limit] of [
      ["repeats", Buffer.concat([noise(1.5 * MB), ...Array(400).fill(noise(20_000, 2))]), 2.75 * MB],
      ["archive", Buffer.concat(members), 1.5 * MB],
    ] as const) {
      expect((await cost(world, ann, () => put(ann, { [path]: data }))).sent).toBeLessThan(limit);
      expect((await cost(world, bob, () => stream(bob, path))).received).toBeLessThan(limit);
    }
  });

  scenario("text is compressed both ways, and noise does not grow", async (world) => {
    const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
    for (const [path, data, limit] of [
      ["text", prose(MB), 0.4 * MB],
      ["noise", noise(MB), 1.08 * MB],
    ] as const) {
      expect((await cost(world, ann, () => put(ann, { [path]: data }))).sent).toBeLessThan(limit);
      expect((await cost(world, bob, () => bob.files.readFile(path))).received).toBeLessThan(limit);
    }
  });
});

describe("a read", () => {
  scenario("of the start of twenty large files downloads none of them", async (world) => {
    const files = noisyFiles(numbered(20, "film"), MB);
    const laptop = await cold(world, files);
    const { received } = await cost(world, laptop, async () => {
      for (const [path, data] of Object.entries(files)) {
        const peek = async () => expect(await readAt(laptop, path, 0, 4 * KB)).toEqual(data.subarray(0, 4 * KB));
        expect((await cost(world, laptop, peek)).ms).toBeLessThan(5 * TRIP_MS);
      }
      await world.wait(30_000);
    });
    expect(received).toBeLessThan(20 * 40 * KB);
  });

  scenario("of a few bytes anywhere in a large file takes one round trip", async (world) => {
    const data = noise(12 * MB);
    const laptop = await cold(world, { warm: noise(2 * MB, 2), film: data }, LINK, { prefetch: "off" });
    await laptop.files.readFile("warm");
    const file = await laptop.files.open("film");
    for (const at of [0, 11 * MB + 5, 4 * MB - 150, 7 * MB]) {
      const parts = [at, at + 200, at + 40 * KB].map((position) => ({ position, into: Buffer.alloc(100) }));
      const [first, ...rest] = parts.map(({ into, position }) => file.read(into, position));
      expect((await cost(world, laptop, () => first)).ms).toBeLessThan(1.9 * TRIP_MS);
      await Promise.all([first, ...rest]);
      for (const { position, into } of parts) expect(into).toEqual(data.subarray(position, position + 100));
    }
  });

  scenario("in sequence fills the link, and closing stops the fetch", async (world) => {
    const laptop = await cold(world, noisyFiles(["one", "two"], 6 * MB));
    expect((await cost(world, laptop, () => stream(laptop, "one"))).ms).toBeLessThan(6000 / 0.85);
    await stream(laptop, "two", 2 * MB);
    expect((await cost(world, laptop, () => world.wait(10_000))).received).toBeLessThan(150 * KB);
  });

  scenario("that waits keeps a long, lossy link busy meanwhile", async (world) => {
    const laptop = await cold(world, noisyFiles(["film"], 8 * MB), "4MB/s,100ms,loss=2%");
    const file = await laptop.files.open("film");
    await file.read(Buffer.alloc(512 * KB), 0);
    expect((await cost(world, laptop, () => world.wait(200))).received).toBeGreaterThan(0.75 * 0.2 * 4 * MB);
    expect((await cost(world, laptop, () => world.wait(10_000))).received).toBeLessThan(2.5 * MB);
  });

  scenario("of a file larger than the cache works", async (world) => {
    const data = noise(12 * MB);
    const laptop = await cold(world, { film: data }, "10MB/s,10ms", { cacheBytes: 2 * MB });
    const file = await laptop.files.open("film");
    const part = Buffer.alloc(128 * KB);
    let mostBytes = 0;
    const { received } = await cost(world, laptop, async () => {
      for (let position = 0; position < data.length; position += part.length) {
        await file.read(part, position);
        expect(part.equals(data.subarray(position, position + part.length))).toBe(true);
        mostBytes = Math.max(mostBytes, laptop.files.status().cache.usedBytes);
      }
    });
    await file.close();
    expect(mostBytes).toBeLessThan(7 * MB);
    expect(received).toBeLessThan(1.4 * data.length);
  });

  scenario("of a small file is not stuck behind a large one", async (world) => {
    const small = numbered(10, "note");
    const laptop = await cold(world, { film: noise(4 * MB), ...noisyFiles(small, 8 * KB) }, "256KB/s,50ms,queue=1s");
    const large = stream(laptop, "film");
    await world.wait(4000);
    for (const path of small) {
      expect((await cost(world, laptop, () => laptop.files.readFile(path))).ms).toBeLessThan(4 * TRIP_MS);
      await world.wait(200);
    }
    await large;
  });

  scenario("of a sparse file works, and the holes take no room", async (world) => {
    const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
    const far = 16 * MB;
    const { sent } = await cost(world, ann, async () => {
      const file = await ann.files.open("disk", "w");
      await file.write("head", 0);
      await file.write("tail", far);
      await file.close();
      await ann.files.sync();
    });
    expect(sent).toBeLessThan(200 * KB);
    expect((await bob.files.stat("disk")).size).toBe(far + 4);
    expect((await readAt(bob, "disk", far - 2, 10)).toString()).toBe("\0\0tail");
    expect((await readAt(bob, "disk", 0, 6)).toString()).toBe("head\0\0");
    for (const laptop of [ann, bob]) expect(laptop.files.status().cache.usedBytes).toBeLessThan(MB);
  });

  scenario("a terabyte of holes costs a few kilobytes, and survives a restart of the upload", async (world) => {
    const [ann, bob] = [await world.laptop("ann", LINK), await world.laptop("bob", LINK)];
    const places = [0, 300 * KB, 5 * 1024 * MB, 2 ** 40];
    const file = await ann.files.open("disk", "w");
    for (const place of places) await file.write(`at ${place}`, place);
    await file.truncate(2 ** 40 + MB);
    await file.close();
    await world.wait(300);
    await ann.restart("kill");
    const { sent } = await cost(world, ann, () => ann.files.sync());
    expect(sent).toBeLessThan(300 * KB);
    for (const place of places) {
      const text = `at ${place}\0\0`;
      expect((await readAt(bob, "disk", place, text.length)).toString()).toBe(text);
    }
    expect((await readAt(bob, "disk", 2 ** 39, 4 * MB)).equals(Buffer.alloc(4 * MB))).toBe(true);
    expect(await readAt(bob, "disk", 2 ** 40 + MB - 3, 10)).toEqual(Buffer.alloc(3));
    expect(bob.files.status().cache.usedBytes).toBeLessThan(MB);
    await world.stopServer("close");
    expect((await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).problems).toEqual([]);
  });

  scenario("with holes that has been read whole can be edited, and read offline", async (world) => {
    const [ann, bob] = [
      await world.laptop("ann", LINK),
      await world.laptop("bob", LINK, { wholeFileFetch: true, deltas: false }),
    ];
    const expected = Buffer.alloc(3 * MB);
    expected.write("middle", MB);
    const file = await ann.files.open("disk", "w");
    await file.write("middle", MB);
    await file.truncate(3 * MB);
    await file.close();
    await ann.files.sync();
    expect((await bob.files.readFile("disk")).equals(expected)).toBe(true);
    bob.cut();
    await bob.files.appendFile("disk", "end");
    await bob.restart("kill");
    const edited = Buffer.concat([expected, Buffer.from("end")]);
    expect((await bob.files.readFile("disk")).equals(edited)).toBe(true);
    bob.cut(false);
    await bob.files.sync();
    await world.wait(1000);
    expect((await ann.files.readFile("disk")).equals(edited)).toBe(true);
  });

  scenario("past 4 GB works", async (world) => {
    const laptop = await world.laptop("laptop", LINK);
    const far = 5 * 1024 * MB;
    const file = await laptop.files.open("disk", "w+");
    await file.write("tail", far);
    const data = Buffer.alloc(10);
    expect(data.toString("latin1", 0, await file.read(data, far - 2))).toBe("\0\0tail");
    expect(data.toString("latin1", 0, await file.read(data, far % 2 ** 32))).toBe("\0".repeat(10));
    expect(laptop.files.status().cache.usedBytes).toBeLessThan(MB);
  });
});
