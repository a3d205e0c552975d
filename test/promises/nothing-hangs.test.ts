import { expect } from "vitest";
import type { World } from "../../src/lab/world.js";
import { sleep } from "../../src/platform/clock.js";
import { WATCH_MS } from "../../src/prefetch/revisions.js";
import { ROOT_ID } from "../../src/protocol/ids.js";
import {
  colleagues,
  cost,
  FAST,
  KB,
  MINUTE,
  noise,
  numbered,
  outcome,
  put,
  scenario,
  tree,
} from "../support/scenario.js";

/** Bob has listed the root and read one file. */
async function partlyCached(world: World) {
  await put(await world.laptop("ann"), {
    cached: "cached",
    small: "small",
    large: noise(200 * KB),
    "d/inner": "inner",
  });
  const bob = await world.laptop("bob", FAST);
  await bob.files.readdir("/");
  await bob.files.readFile("cached");
  await world.wait(1000);
  return bob;
}

scenario("where the cache can answer, a silent server costs one wait of at most 3 s", async (world) => {
  const [, bob] = await colleagues(world, { "d/a": "one", "d/e/b": "two" });
  bob.host.sleep(5 * MINUTE);
  bob.cut();
  await world.wait(5 * MINUTE);
  let waitedMs = 0;
  for (let round = 0; round < 50; round++, await world.wait(3000))
    waitedMs += (await cost(world, bob, async () => expect(await tree(bob)).toEqual({ "d/a": "one", "d/e/b": "two" })))
      .ms;
  expect(waitedMs).toBeLessThanOrEqual(3001);
});

scenario("an older cached version is served when the newer one cannot be fetched", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "old" });
  await world.wait(WATCH_MS);
  await put(ann, { doc: noise(200 * KB) });
  await world.wait(200);
  expect((await bob.files.stat("doc")).size).toBe(200 * KB);
  await world.wait(200);
  bob.cut();
  const { ms } = await cost(world, bob, async () => expect(await bob.files.readFile("doc", "utf8")).toBe("old"));
  expect(ms).toBeLessThanOrEqual(3001);
  expect((await bob.files.stat("doc")).size).toBe(3);
});

scenario("a call that needs the server rides out a gap of 15 s", async (world) => {
  const bob = await partlyCached(world);
  bob.cut();
  world.simulation.clock.after(15_000, () => bob.cut(false));
  expect(await bob.files.readFile("d/inner", "utf8")).toBe("inner");
});

scenario(
  "after 20 s of silence it gives EHOSTDOWN, later ones at once, and never ENOENT or an empty listing",
  async (world) => {
    const bob = await partlyCached(world);
    bob.cut();
    const { ms } = await cost(world, bob, async () =>
      expect(await outcome(bob.files.readFile("small"))).toBe("EHOSTDOWN"),
    );
    expect(Math.abs(ms - 20_000)).toBeLessThan(100);
    for (const pauseMs of [0, 30_000, 5 * MINUTE]) {
      await world.wait(pauseMs);
      const { files } = bob;
      const later = await cost(world, bob, async () => {
        const calls = [
          files.readFile("small"),
          files.readFile("large"),
          files.readdir("d"),
          files.stat("d/inner"),
          files.rmdir("d"),
          files.writeFile("d/inner", "blind"),
        ];
        expect(await Promise.all(calls.map(outcome))).toEqual(calls.map(() => "EHOSTDOWN"));
      });
      expect(later.ms).toBe(0);
    }
    bob.cut(false);
    await world.wait(5000);
    expect(await bob.files.readFile("small", "utf8")).toBe("small");
  },
);

scenario("an interrupted wait gives EINTR at once", async (world) => {
  const bob = await partlyCached(world);
  const { fs } = bob.client;
  const [directory, small, large] = [
    await bob.files.stat("d"),
    await bob.files.stat("small"),
    await bob.files.open("large", "r+"),
  ];
  bob.cut();
  const caller = new AbortController();
  world.simulation.clock.after(500, () => caller.abort());
  const { ms } = await cost(world, bob, async () => {
    const calls = [
      fs.list(directory.ino, caller),
      fs.lookup(directory.ino, "inner", caller),
      fs.open(small.ino, { write: false }, caller),
      large.handle.read(Buffer.alloc(10), 0, caller),
      large.handle.write(Buffer.alloc(10), 0, caller),
    ];
    expect(await Promise.all(calls.map(outcome))).toEqual(calls.map(() => "EINTR"));
  });
  expect(ms).toBeCloseTo(500);
});

scenario("a create that must win, and a colleague's listing, pass what the log delay holds back", async (world) => {
  const settings = { writeback: "logging", logDelayMs: 10 * MINUTE };
  const [ann, bob] = await colleagues(world, { "d/old": "old", "e/old": "old" }, FAST, settings);
  await ann.files.rename("d/old", "d/held");
  await ann.files.rename("e/old", "e/new");
  await world.wait(1000);
  expect((await cost(world, ann, () => ann.files.mkdir("made"))).ms).toBeLessThan(500);
  const listing = async () => expect(await bob.files.readdir("e")).toEqual(["new"]);
  expect((await cost(world, bob, listing)).ms).toBeLessThan(500);
});

scenario("a write that queues behind another's fetch can be interrupted too", async (world) => {
  const bob = await partlyCached(world);
  const { handle } = await bob.files.open("large", "r+");
  bob.cut();
  void outcome(handle.write(Buffer.alloc(10), 0));
  const caller = new AbortController();
  world.simulation.clock.after(500, () => caller.abort());
  const { ms } = await cost(world, bob, async () =>
    expect(await outcome(handle.write(Buffer.alloc(10), 10, caller))).toBe("EINTR"),
  );
  expect(ms).toBeCloseTo(500);
});

scenario("the root's attributes and the capacity never wait, even just after an offline start", async (world) => {
  const bob = await partlyCached(world);
  const { totalBytes } = bob.client.fs.capacity();
  expect(totalBytes).toBeGreaterThan(0);
  bob.cut();
  await bob.restart("kill");
  expect((await cost(world, bob, () => bob.client.fs.getattr(ROOT_ID))).ms).toBe(0);
  expect(bob.client.fs.capacity().totalBytes).toBe(totalBytes);
});

scenario("closing a client waits at most 3 s for a silent server", async (world) => {
  const bob = await partlyCached(world);
  bob.cut();
  await bob.files.writeFile("unsent", "text");
  expect((await cost(world, bob, () => bob.stop("close"))).ms).toBeLessThan(3100);
});

scenario("a server that keeps starting again holds nobody up for long", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "cached" });
  // Each new run waits for the missing client before it grants anything.
  ann.cut();
  let isFlapping = true;
  const flapping = (async () => {
    while (isFlapping) {
      await world.stopServer("kill");
      await world.startServer();
      await world.wait(1000);
    }
  })();
  await world.wait(1500);
  const { ms } = await cost(world, bob, async () => expect(await bob.files.readFile("doc", "utf8")).toBe("cached"));
  isFlapping = false;
  await flapping;
  expect(ms).toBeLessThan(15_000);
});

scenario("other calls go on while a large directory is listed, and each lasting name is listed once", async (world) => {
  const ann = await world.laptop("ann");
  const paths = numbered(2100, "wide/");
  await put(ann, Object.fromEntries(paths.map((path) => [path, ""])));
  let isListed = false;
  const listing = ann.files.readdir("wide").finally(() => {
    isListed = true;
  });
  let saves = 0;
  for (const path of paths.toSorted().reverse()) {
    await ann.files.writeFile("draft", "new");
    await ann.files.rename("draft", path);
    await sleep(world.simulation.clock, 0);
    if (isListed) break;
    saves++;
  }
  expect(saves).toBeGreaterThan(4);
  expect((await listing).map((name) => `wide/${name}`)).toEqual(paths.toSorted());
});

scenario("a listing of several pages outlasts a restart of the server in any of them", async (world) => {
  const paths = numbered(4100, "wide/");
  await put(await world.laptop("ann"), Object.fromEntries(paths.map((path) => [path, ""])));
  for (const restartMs of [150, 300, 450]) {
    const bob = await world.laptop(`bob${restartMs}`, "256KB/s,100ms");
    await bob.files.stat("wide");
    let isListed = false;
    const listing = bob.files.readdir("wide").finally(() => {
      isListed = true;
    });
    await world.wait(restartMs);
    expect(isListed).toBe(false);
    await world.stopServer("kill");
    await world.startServer();
    expect((await listing).map((name) => `wide/${name}`)).toEqual(paths.toSorted());
  }
});

scenario("a reply that must follow a lost callback stops waiting when the server dies", async (world) => {
  const [ann, bob] = await colleagues(world, { first: "old", second: "old" });
  await world.wait(WATCH_MS);
  await put(ann, { second: "new" });
  await world.wait(1000);
  bob.cut();
  await put(ann, { first: "new" });
  await world.wait(20);
  bob.cut(false);
  const { ms } = await cost(world, bob, async () => {
    const read = bob.files.readFile("second", "utf8");
    await world.wait(40);
    await world.stopServer("kill");
    expect(await read).toBe("old");
  });
  expect(ms).toBeLessThan(4100);
});
