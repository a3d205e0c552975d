import { expect } from "vitest";
import type { Laptop } from "../../src/lab/world.js";
import {
  cost,
  drained,
  FAST,
  goOffline,
  KB,
  MB,
  newcomer,
  noise,
  numbered,
  outcome,
  put,
  SLOW,
  scenario,
  serverHas,
  tree,
} from "../support/scenario.js";

/** Writes until a write fails, and returns the files that were closed without an error. */
async function fill(laptop: Laptop): Promise<Record<string, string>> {
  const written: Record<string, string> = {};
  for (const [seed, name] of numbered(100, "f").entries()) {
    const result = await outcome(laptop.files.writeFile(name, noise(100 * KB, seed)));
    if (result !== "ok") {
      expect(result).toBe("ENOSPC");
      await laptop.files.rm(name, { force: true });
      return written;
    }
    written[name] = noise(100 * KB, seed).toString("latin1");
  }
  throw new Error("the cache never filled");
}

scenario("online, a cache full of unsent data slows writers to the link's speed", async (world) => {
  const ann = await world.laptop("ann", SLOW, { cacheBytes: MB });
  const { ms } = await cost(world, ann, async () => {
    for (const [seed, name] of numbered(30, "f").entries()) {
      await ann.files.writeFile(name, noise(100 * KB, seed));
      expect(ann.files.status().cache.usedBytes).toBeLessThanOrEqual(MB + 4 * KB);
    }
  });
  expect(ms).toBeGreaterThan(14_000);
  expect(ms).toBeLessThan(22_000);
  await ann.files.sync();
  expect(await serverHas(world, "f000000", noise(100 * KB, 0))).toBe(true);
});

for (const full of ["cache", "disk"] as const)
  scenario(`offline, a full ${full} gives ENOSPC, while rm and draining still work`, async (world) => {
    const ann = await world.laptop("ann", FAST, full === "cache" ? { cacheBytes: MB } : {});
    await ann.files.readdir("/");
    await goOffline(world, ann);
    await world.wait(2000);
    if (full === "disk") ann.host.disk.capacityBytes = ann.host.disk.usedBytes + 2 * MB;
    const { f000000, f000001, ...kept } = await fill(ann);
    expect([f000000, f000001]).not.toContain(undefined);
    await ann.files.unlink("f000000");
    await ann.files.unlink("f000001");
    await ann.files.writeFile("after", noise(100 * KB));
    await ann.restart("kill");
    ann.cut(false);
    await drained(world, ann);
    expect(await tree(await newcomer(world))).toEqual({ ...kept, after: noise(100 * KB).toString("latin1") });
  });

scenario("when another program fills the cache's disk, the client still starts, removes and drains", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await ann.files.readdir("/");
  await goOffline(world, ann);
  await ann.files.writeFile("kept", noise(200 * KB));
  await ann.files.writeFile("junk", noise(200 * KB, 2));
  ann.host.disk.capacityBytes = ann.host.disk.usedBytes;
  await ann.restart("kill");
  await ann.files.unlink("junk");
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ kept: noise(200 * KB).toString("latin1") });
});

scenario("a cache full of unsent data can still read from the server", async (world) => {
  await put(await world.laptop("bob"), { theirs: noise(300 * KB, 999) });
  const ann = await world.laptop("ann", SLOW, { cacheBytes: MB });
  await ann.files.writeFile("mine", noise(1000 * KB));
  expect((await ann.files.readFile("theirs")).equals(noise(300 * KB, 999))).toBe(true);
  await ann.files.sync();
  expect(await serverHas(world, "mine", noise(1000 * KB))).toBe(true);
});

scenario("an update that a full server refuses is kept and named, while others go on", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { "d/old": "old", "d/junk": "junk" });
  const { disk } = world.serverHost;
  const capacityBytes = disk.capacityBytes;
  disk.capacityBytes = disk.usedBytes + MB;
  await ann.files.writeFile("d/big", noise(3 * MB));
  await ann.files.rename("d/old", "d/renamed");
  await ann.files.unlink("d/junk");
  await expect(ann.files.sync()).rejects.toThrow("d/big (ENOSPC)");
  expect(ann.files.status().refused).toMatchObject([{ path: "d/big", code: "ENOSPC" }]);
  expect(ann.files.status().unsent.updates).toBe(1);
  await ann.restart("kill");
  expect((await ann.files.readFile("d/big")).equals(noise(3 * MB))).toBe(true);
  disk.capacityBytes = capacityBytes;
  await drained(world, ann);
  expect(await serverHas(world, "d/big", noise(3 * MB))).toBe(true);
});

scenario("a delete does not destroy the only committed copy while its replacement is refused", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { doc: "committed" });
  world.serverHost.disk.capacityBytes = world.serverHost.disk.usedBytes + MB;
  await ann.files.writeFile("doc.tmp", noise(3 * MB));
  await ann.files.rename("doc.tmp", "doc");
  await expect(ann.files.sync()).rejects.toThrow("doc (ENOSPC)");
  await ann.stop("kill");
  expect(await tree(await newcomer(world))).toEqual({ doc: "committed" });
});

scenario("a server without a free byte refuses cheaply, and catches up when it has room", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { old: "old" });
  const { disk } = world.serverHost;
  const capacityBytes = disk.capacityBytes;
  disk.capacityBytes = disk.usedBytes;
  await ann.files.writeFile("new", noise(20 * KB));
  await expect(ann.files.sync()).rejects.toThrow("new (ENOSPC)");
  expect((await cost(world, ann, () => world.wait(60_000))).sent).toBeLessThan(100 * KB);
  disk.capacityBytes = capacityBytes;
  await drained(world, ann);
  expect(await serverHas(world, "new", noise(20 * KB))).toBe(true);
});

for (const work of ["writes", "reads"] as const)
  scenario(`when another program has just filled the disk, the cache evicts, and ${work} go on`, async (world) => {
    const theirs = Object.fromEntries(numbered(10, "theirs").map((name, seed) => [name, noise(200 * KB, 100 + seed)]));
    await put(await world.laptop("bob"), theirs);
    const ann = await world.laptop("ann", FAST, { prefetch: "off" });
    ann.host.disk.capacityBytes = 32 * MB;
    await put(ann, Object.fromEntries(numbered(10, "old").map((name, seed) => [name, noise(MB, seed)])));
    await world.wait(10_000);
    await put(ann, { last: "the disk's space has just been measured" });
    ann.host.disk.capacityBytes = ann.host.disk.usedBytes;
    for (const [name, data] of Object.entries(theirs)) {
      if (work === "writes") await ann.files.writeFile(`${name}.copy`, data);
      else expect((await ann.files.readFile(name)).equals(data)).toBe(true);
    }
    await ann.files.sync();
    if (work === "writes") expect(await serverHas(world, "theirs000009.copy", noise(200 * KB, 109))).toBe(true);
  });

scenario("a save of a shared file is not announced to colleagues once it has been refused", async (world) => {
  const [ann, bob] = [await world.laptop("ann", FAST), await world.laptop("bob", FAST)];
  await put(ann, { doc: "committed" });
  await bob.files.readFile("doc");
  world.serverHost.disk.capacityBytes = world.serverHost.disk.usedBytes + MB;
  await ann.files.writeFile("doc", noise(3 * MB));
  await expect(ann.files.sync()).rejects.toThrow("doc (ENOSPC)");
  await world.wait(1000);
  expect((await bob.files.stat("doc")).size).toBe("committed".length);
});
