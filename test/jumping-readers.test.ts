import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { noisyFiles, receivedAt } from "./support/reading.js";
import { type Cost, cost, KB, MB, noise, numbered, put, scenario } from "./support/scenario.js";

const TRIP_MS = 200;
const DATA = noise(24 * MB);

async function reader(world: World, size: number, settings: Parameters<World["laptop"]>[2] = {}): Promise<Laptop> {
  await put(await world.laptop("office"), { file: DATA.subarray(0, size) });
  const bob = await world.laptop("bob", `1024KB/s,${TRIP_MS}ms`, settings);
  await bob.files.stat("file");
  return bob;
}

/** Reads at each offset in turn, and goes on for `thenMs` with the file open. `ms` leaves that out. */
async function readAt(world: World, bob: Laptop, offsets: number[], bytes = 4 * KB, thenMs = 0): Promise<Cost> {
  const [file, buffer] = [await bob.files.open("file"), Buffer.alloc(bytes)];
  const spent = await cost(world, bob, async () => {
    for (const at of offsets) {
      await file.read(buffer, at);
      expect(buffer.equals(DATA.subarray(at, at + bytes))).toBe(true);
    }
    await world.wait(thenMs);
  });
  await file.close();
  return { ...spent, ms: spent.ms - thenMs };
}

const times = (count: number, offset: (index: number) => number) =>
  Array.from({ length: count }, (_, at) => offset(at));
const toPage = (offset: number) => offset - (offset % (4 * KB));

function anywhere(count: number, size: number): number[] {
  const random = new SeededRandom(3);
  return times(count, () => toPage(random.fraction() * size));
}

describe("a sequential reader", () => {
  const run = (start: number, bytes: number) => times(bytes / (32 * KB), (index) => start + index * 32 * KB);

  scenario("that seeks does not wait for what was on its way to the old place", async (world) => {
    const offsets = [0, 20, 7, 15, 3].flatMap((megabytes) => run(megabytes * MB, 512 * KB));
    const { ms, received } = await readAt(world, await reader(world, 24 * MB), offsets, 32 * KB);
    expect(ms).toBeLessThan(8500);
    expect(received).toBeLessThan(5 * MB);
  });

  scenario("of two places in turn is not set back at each turn", async (world) => {
    const offsets = times(8, (turn) => (turn % 2) * 12 * MB + (turn >> 1) * MB).flatMap((start) => run(start, MB));
    const { ms, received } = await readAt(world, await reader(world, 24 * MB), offsets, 32 * KB);
    expect(ms).toBeLessThan(13_500);
    expect(received).toBeLessThan(11 * MB);
  });
});

describe("a reader that takes equal steps", () => {
  for (const step of [512 * KB, 500_000, -500_000])
    scenario(`of ${step} bytes waits a few round trips, and is sent little else`, async (world) => {
      const offsets = times(48, (index) => toPage((step < 0 ? 24 * MB + step : 0) + index * step));
      const { ms, received } = await readAt(world, await reader(world, 24 * MB), offsets);
      expect(ms).toBeLessThan(20 * TRIP_MS);
      expect(received).toBeLessThan(48 * 45 * KB);
    });

  scenario("from the end to the start keeps the link busy", async (world) => {
    const offsets = times(768, (index) => 6 * MB - (index + 1) * 8 * KB);
    expect((await readAt(world, await reader(world, 6 * MB), offsets, 8 * KB)).ms).toBeLessThan(8500);
  });

  scenario("and stops has wasted a few steps", async (world) => {
    const offsets = times(4, (index) => index * 256 * KB);
    expect((await readAt(world, await reader(world, 24 * MB), offsets, 4 * KB, 20_000)).received).toBeLessThan(
      500 * KB,
    );
  });
});

describe("a reader that skips forwards unevenly", () => {
  function skips(count: number, meanBytes: number): number[] {
    const random = new SeededRandom(5);
    let offset = 0;
    return times(count, () => (offset += toPage(meanBytes * (0.5 + random.fraction()))));
  }

  scenario("is sent the gaps too if they are short", async (world) => {
    expect((await readAt(world, await reader(world, 6 * MB), skips(100, 50 * KB))).ms).toBeLessThan(40 * TRIP_MS);
  });

  for (const prefetch of ["learned", "groups"] as const)
    scenario(`also into a cache that is full of files in use, with prefetch = ${prefetch}`, async (world) => {
      const bob = await reader(world, 6 * MB, { cacheBytes: 12 * MB, prefetch });
      await put(bob, noisyFiles(numbered(14, "other"), MB));
      expect((await readAt(world, bob, skips(100, 50 * KB))).ms).toBeLessThan(40 * TRIP_MS);
    });

  scenario("and not if they are long", async (world) => {
    const { received } = await readAt(world, await reader(world, 24 * MB), skips(30, 700 * KB), 4 * KB, 20_000);
    expect(received).toBeLessThan(30 * 45 * KB);
  });
});

describe("a reader that goes at random", () => {
  scenario("through a small file is soon sent all of it", async (world) => {
    expect((await readAt(world, await reader(world, 4 * MB), anywhere(500, 4 * MB))).ms).toBeLessThan(50 * TRIP_MS);
  });

  scenario("to a few places in a large one is sent only those", async (world) => {
    const bob = await reader(world, 24 * MB);
    await readAt(world, bob, anywhere(12, 24 * MB), 4 * KB, 20_000);
    expect(receivedAt(bob, "prefetch")).toBe(0);
  });

  scenario("is sent no more once it has closed the file", async (world) => {
    const bob = await reader(world, 8 * MB);
    await readAt(world, bob, anywhere(40, 8 * MB));
    await world.wait(1000);
    expect(receivedAt(bob, "prefetch")).toBeGreaterThan(0);
    expect((await cost(world, bob, () => world.wait(10_000))).received).toBeLessThan(2 * KB);
    expect((await bob.files.availability("file")).isComplete).toBe(false);
  });

  scenario("gets right bytes through a cache that is smaller than the file", async (world) => {
    const bob = await reader(world, 24 * MB, { cacheBytes: 4 * MB });
    await readAt(world, bob, [...anywhere(400, 24 * MB), ...times(400, (index) => (400 - index) * 32 * KB)]);
    expect(receivedAt(bob, "prefetch")).toBeGreaterThan(0);
  });
});

scenario("nothing is guessed for a reader that jumps when prefetching is off", async (world) => {
  const bob = await reader(world, 8 * MB, { prefetch: "off" });
  const { received } = await readAt(world, bob, [...times(10, (index) => index * 512 * KB), ...anywhere(20, MB)]);
  expect([receivedAt(bob, "prefetch"), received < 30 * 45 * KB]).toEqual([0, true]);
});

scenario("a file that is read in three places at once keeps the link busy", async (world) => {
  const offsets = times(3 * 128, (index) => (index % 3) * 8 * MB + Math.floor(index / 3) * 32 * KB);
  expect((await readAt(world, await reader(world, 24 * MB), offsets, 32 * KB)).ms).toBeLessThan(20_000);
});

scenario("a large file with a few edits is read again in a few round trips", async (world) => {
  const [office, bob] = [await world.laptop("office"), await world.laptop("bob", `1024KB/s,${TRIP_MS}ms`)];
  await put(bob, { file: DATA });
  const edited = Buffer.from(await office.files.readFile("file"));
  for (let at = MB; at < edited.length; at += 3 * MB) edited[at]! ^= 1;
  await put(office, { file: edited });
  await world.wait(1000);
  const { ms, received } = await cost(world, bob, async () => {
    const [file, buffer] = [await bob.files.open("file"), Buffer.alloc(128 * KB)];
    for (let at = 0; at < edited.length; at += buffer.length) {
      await file.read(buffer, at);
      expect(buffer.equals(edited.subarray(at, at + buffer.length))).toBe(true);
    }
    await file.close();
  });
  expect(ms).toBeLessThan(9 * TRIP_MS);
  expect(received).toBeLessThan(400 * KB);
});
