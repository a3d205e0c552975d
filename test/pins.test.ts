import { describe, expect } from "vitest";
import type { Settings } from "../src/cachemgr/index.js";
import type { Laptop, World } from "../src/lab/world.js";
import { noisyFiles, readAll, receivedAt } from "./support/reading.js";
import {
  cost,
  FAST,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  numbered,
  put,
  scenario,
  tree,
  until,
} from "./support/scenario.js";

const PROJECT = { "p/a": "a", "p/deep/er/b": "b", "p/large": noise(600 * KB).toString("latin1") };

function current(world: World, laptop: Laptop): Promise<void> {
  return until(world, () => laptop.files.status().pins.every((pin) => pin.isCurrent));
}

async function pinned(world: World, path = "p", settings: Partial<Settings> = {}): Promise<[Laptop, Laptop]> {
  const office = await world.laptop("office");
  await put(office, { ...PROJECT, "p/large": noise(600 * KB), "other/c": "c" });
  const laptop = await world.laptop("laptop", "1024KB/s,50ms", { prefetch: "off", ...settings });
  await laptop.files.pin(path);
  await current(world, laptop);
  return [laptop, office];
}

describe("a pin", () => {
  for (const beside of ["an upload", "a larger pin"])
    scenario(`fills beside ${beside}`, async (world) => {
      const office = await world.laptop("office");
      await put(office, {
        ...noisyFiles(numbered(40, "p/f"), 10 * KB),
        ...noisyFiles(numbered(25, "q/f"), 320 * KB, 2),
      });
      await office.stop("close");
      const laptop = await world.laptop("laptop", "1MB/s,50ms,up=100KB/s");
      await (beside === "an upload" ? laptop.files.writeFile("backlog", noise(2 * MB)) : laptop.files.pin("q"));
      await world.wait(1000);
      const { ms } = await cost(world, laptop, async () => {
        await laptop.files.pin("p");
        await until(world, () => laptop.files.status().pins.some(({ path, isCurrent }) => path === "p" && isCurrent));
      });
      expect(ms).toBeLessThan(4000);
    });

  scenario("is not current until it has a colleague's unsent saves", async (world) => {
    const ann = await world.laptop("ann", "256KB/s,50ms");
    await put(ann, { "p/old": "v1" });
    const bob = await world.laptop("bob", "1024KB/s,50ms");
    await ann.files.writeFile("backlog", noise(8 * MB, 2));
    await ann.files.writeFile("p/old", "v2");
    await ann.files.writeFile("p/new", noise(200 * KB));
    await bob.files.pin("p");
    const { ms } = await cost(world, bob, () => current(world, bob));
    expect(ms).toBeLessThan(5000);
    await goOffline(world, bob);
    expect(await bob.files.readFile("p/old", "utf8")).toBe("v2");
    expect((await bob.files.readFile("p/new")).equals(noise(200 * KB))).toBe(true);
  });

  scenario("shows progress, comes at the lowest priority, and then works offline", async (world) => {
    await put(await world.laptop("office"), { ...PROJECT, "p/large": noise(600 * KB), "other/c": "c" });
    const laptop = await world.laptop("laptop", "128KB/s,50ms");
    expect(await laptop.files.availability("p")).toMatchObject({ isComplete: false, unlistedDirectories: 1 });
    await laptop.files.pin("p");
    await world.wait(2500);
    const [pin] = laptop.files.status().pins;
    expect(pin).toMatchObject({ path: "p", isCurrent: false });
    expect(pin!.missingBytes).toBeGreaterThan(100 * KB);
    expect(pin!.missingBytes).toBeLessThan(500 * KB);
    expect(await laptop.files.availability("p")).toMatchObject({ isComplete: false, isPinned: true, files: 3 });
    await current(world, laptop);
    expect(receivedAt(laptop, "prefetch")).toBeGreaterThan(600 * KB);
    expect(await laptop.files.availability("p")).toMatchObject({ isComplete: true, cachedFiles: 3, unconfirmed: 0 });
    expect(await laptop.files.availability("/")).toMatchObject({ isComplete: false, isPinned: false });
    await goOffline(world, laptop);
    await laptop.restart("power");
    expect(await tree(laptop, "p/")).toEqual(PROJECT);
  });

  scenario(
    "follows new, changed, replaced, moved and deleted files, after its first promises have run out",
    async (world) => {
      const [laptop, office] = await pinned(world);
      expect((await cost(world, laptop, () => world.wait(25 * MINUTE))).received).toBeLessThan(100 * KB);
      await put(office, { "p/a": "changed", "p/new/folder/n": "new", "p/deep/er/b.tmp": "replaced" });
      await office.files.rename("p/deep/er/b.tmp", "p/deep/er/b");
      await office.files.rename("other", "p/other");
      await office.files.unlink("p/large");
      await world.wait(3000);
      await goOffline(world, laptop);
      expect(await tree(laptop, "p/")).toEqual(await tree(office, "p/"));
    },
  );

  scenario("gets a colleague's slow upload once it has arrived", async (world) => {
    const [laptop] = await pinned(world);
    const slow = await world.laptop("slow", "64KB/s,50ms");
    await slow.files.writeFile("p/large", noise(500 * KB, 2));
    await slow.files.writeFile("p/fresh", noise(500 * KB, 3));
    await world.wait(2000);
    expect(await laptop.files.availability("p")).toMatchObject({ isComplete: false });
    await slow.files.sync();
    await world.wait(3000);
    expect(laptop.files.status().pins[0]!.isCurrent).toBe(true);
    await goOffline(world, laptop);
    expect((await laptop.files.readFile("p/large")).equals(noise(500 * KB, 2))).toBe(true);
    expect((await laptop.files.readFile("p/fresh")).equals(noise(500 * KB, 3))).toBe(true);
  });

  scenario("keeps up with a tree that never stops changing", async (world) => {
    const [laptop, office] = await pinned(world);
    for (let count = 0; count < 40; count++) await put(office, { [`p/log${count}`]: "x" }).then(() => world.wait(20));
    await goOffline(world, laptop);
    expect(await laptop.files.readFile("p/log5", "utf8")).toBe("x");
  });

  scenario("catches up after a restart, and survives eviction", async (world) => {
    const [laptop, office] = await pinned(world, "p", { cacheBytes: 2 * MB });
    await laptop.stop("kill");
    const filler = numbered(20, "other/f");
    await put(office, { "p/deep/new": "new", ...noisyFiles(filler, 200 * KB, 5) });
    await laptop.start();
    await readAll(world, laptop, filler);
    await goOffline(world, laptop);
    expect(await tree(laptop, "p/")).toEqual({ ...PROJECT, "p/deep/new": "new" });
  });

  scenario("that is removed protects nothing", async (world) => {
    const [laptop, office] = await pinned(world, "p", { cacheBytes: 2 * MB });
    await expect(laptop.files.unpin("p/deep")).rejects.toThrow("pinned as part of /p");
    await laptop.files.unpin("p");
    await expect(laptop.files.unpin("p")).rejects.toThrow("not pinned");
    const filler = numbered(20, "other/f");
    await put(office, noisyFiles(filler, 200 * KB, 5));
    await readAll(world, laptop, filler);
    expect(laptop.files.status().pins).toEqual([]);
    expect(await laptop.files.availability("p/large")).toMatchObject({ isComplete: false, isPinned: false });
  });

  scenario("lets go of what is moved out of it", async (world) => {
    const [laptop, office] = await pinned(world);
    await office.files.rename("p/deep", "other/deep");
    await world.wait(2000);
    expect(await laptop.files.availability("other/deep/er/b")).toMatchObject({ isPinned: false });
  });

  scenario("on one file survives saves by rename, here and elsewhere", async (world) => {
    const [laptop, office] = await pinned(world, "p/a");
    for (const [writer, text] of [
      [office, "theirs"],
      [laptop, "mine"],
      [office, "theirs again"],
    ] as const) {
      await writer.files.writeFile("p/a.tmp", text);
      await writer.files.rename("p/a.tmp", "p/a");
      await writer.files.sync();
      await world.wait(2000);
      expect(await laptop.files.availability("p/a")).toMatchObject({ isPinned: true, isComplete: true });
    }
    await goOffline(world, laptop);
    expect(await laptop.files.readFile("p/a", "utf8")).toBe("theirs again");
    expect(laptop.files.status().pins).toMatchObject([{ path: "p/a" }]);
  });

  scenario("ends with its folder", async (world) => {
    const [laptop, office] = await pinned(world);
    await office.files.rm("p", { recursive: true });
    await world.wait(2000);
    expect(laptop.files.status().pins).toEqual([]);
  });

  scenario("that cannot fit is refused with the numbers, and one that outgrows the cache says so", async (world) => {
    const [laptop, office] = await pinned(world, "p", { cacheBytes: MB });
    await put(office, { "other/big": noise(500 * KB, 2) });
    await expect(laptop.files.pin("other")).rejects.toThrow(/ENOSPC.*need 1\.\d+ MB.*cache of 1(\.0+)? MB/);
    expect(laptop.files.status().pins).toHaveLength(1);
    await put(office, { "p/big": noise(500 * KB, 3) });
    await world.wait(5000);
    expect(laptop.files.status().pins).toMatchObject([
      { isCurrent: false, problem: expect.stringMatching("outgrown") },
    ]);
    expect((await cost(world, laptop, () => world.wait(MINUTE))).received).toBeLessThan(50 * KB);
    await laptop.files.writeFile("mine", noise(50 * KB, 4));
  });

  scenario("inside another has a status of its own", async (world) => {
    const [laptop, office] = await pinned(world);
    await laptop.files.pin("p/deep");
    await put(office, { "p/deep/big": noise(2 * MB, 2) });
    await world.wait(1000);
    expect(laptop.files.status().pins).toMatchObject([{ missingFiles: 1 }, { missingFiles: 1 }]);
  });
});

scenario("a file that is linked into a pinned folder is fetched", async (world) => {
  await put(await world.laptop("bob", FAST), { "p/old": "old", "q/far": noise(100 * KB) });
  const ann = await world.laptop("ann", FAST, { prefetch: "off" });
  await ann.files.pin("p");
  await world.wait(2000);
  await ann.files.link("q/far", "p/near");
  await world.wait(2000);
  await goOffline(world, ann);
  expect((await ann.files.readFile("p/near")).equals(noise(100 * KB))).toBe(true);
});
