import { expect } from "vitest";
import { DEFAULT_PRIORITIES } from "../../src/protocol/priorities.js";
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
  put,
  SLOW,
  scenario,
  serverHas,
  TRIP_MS,
  tree,
} from "../support/scenario.js";

scenario("a thousand small files are committed in a few round trips", async (world) => {
  const ann = await world.laptop("ann", FAST);
  const files = Object.fromEntries(numbered(1000, "d/").map((path) => [path, path]));
  expect((await cost(world, ann, () => put(ann, files))).ms).toBeLessThan(15 * TRIP_MS);
  await ann.stop("close");
  const { files: others } = await newcomer(world);
  expect(await others.readdir("d")).toHaveLength(1000);
  expect(await others.readFile("d/000999", "utf8")).toBe("d/000999");
});

scenario("a newer store supersedes a queued one", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  const { sent } = await cost(world, ann, async () => {
    await ann.files.writeFile("backlog", noise(MB));
    for (let save = 2; save <= 11; save++) {
      await ann.files.writeFile("doc", noise(200 * KB, save));
      await world.wait(100);
    }
    await ann.files.sync();
  });
  expect(sent).toBeLessThan(1.15 * (MB + 200 * KB));
  expect(await serverHas(world, "doc", noise(200 * KB, 11))).toBe(true);
});

scenario("a delete cancels an upload in flight", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await ann.files.writeFile("big", noise(4 * MB));
  expect((await cost(world, ann, () => world.wait(3000))).sent).toBeGreaterThan(200 * KB);
  await ann.files.unlink("big");
  const { sent, ms } = await cost(world, ann, () => ann.files.sync());
  expect(sent).toBeLessThan(32 * KB);
  expect(ms).toBeLessThan(500);
  expect(await tree(await newcomer(world))).toEqual({});
});

scenario("work that cancels out is never sent", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { kept: "kept" });
  await goOffline(world, ann);
  await ann.files.mkdir("build/objects", { recursive: true });
  for (const path of numbered(100, "build/objects/")) {
    await ann.files.writeFile("build/temporary", noise(10 * KB));
    await ann.files.rename("build/temporary", path);
  }
  await ann.files.rm("build", { recursive: true });
  expect(ann.files.status().unsent.bytes).toBe(0);
  expect(ann.files.status().unsent.updates).toBeLessThanOrEqual(1);
  ann.cut(false);
  expect((await cost(world, ann, () => ann.files.sync())).sent).toBeLessThan(4 * KB);
  expect(await tree(await newcomer(world))).toEqual({ kept: "kept" });
});

scenario("of many offline saves by rename, only the last is sent", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { doc: "first" });
  await goOffline(world, ann);
  for (let save = 1; save <= 20; save++) {
    await ann.files.writeFile("doc.tmp", noise(50 * KB, save));
    await ann.files.rename("doc.tmp", "doc");
  }
  expect(ann.files.status().unsent.bytes).toBe(50 * KB);
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ doc: noise(50 * KB, 20).toString("latin1") });
});

scenario("work cancels out across an offline restart too", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { kept: "kept" });
  await goOffline(world, ann);
  await ann.files.writeFile("scratch", noise(MB));
  await ann.restart("close");
  await ann.files.unlink("scratch");
  ann.cut(false);
  expect((await cost(world, ann, () => ann.files.sync())).sent).toBeLessThan(8 * KB);
});

scenario("synchronous writes make each call wait for its commit", async (world) => {
  const ann = await world.laptop("ann", SLOW, { writeback: "synchronous" });
  await ann.files.readdir("/");
  for (const [call, leastMs] of [
    [() => ann.files.writeFile("a", noise(256 * KB)), 2000],
    [() => ann.files.mkdir("d"), TRIP_MS],
    [() => ann.files.rename("a", "d/a"), TRIP_MS],
    [() => ann.files.unlink("d/a"), TRIP_MS],
  ] as const) {
    expect((await cost(world, ann, call)).ms).toBeGreaterThanOrEqual(leastMs);
    expect(ann.files.status().unsent.updates).toBe(0);
  }
});

scenario("update logging holds updates back for its delay, unless sync asks for them", async (world) => {
  const ann = await world.laptop("ann", FAST, { writeback: "logging", logDelayMs: 5000 });
  await ann.files.writeFile("a", noise(100 * KB));
  expect((await cost(world, ann, () => world.wait(4900))).sent).toBeLessThan(KB);
  expect((await cost(world, ann, () => drained(world, ann))).ms).toBeLessThan(1000);
  expect((await cost(world, ann, () => put(ann, { b: "text" }))).ms).toBeLessThan(4 * TRIP_MS);
});

scenario("a cold read passes an upload, but queues behind it under uniform priorities", async (world) => {
  await put(await world.laptop("office"), { "d/small": noise(8 * KB) });
  const readMs = async (uniform: boolean) => {
    const priorities = { ...DEFAULT_PRIORITIES, uniform, shortFirst: false };
    const laptop = await world.laptop(`uniform-${uniform}`, SLOW, { priorities });
    await laptop.files.readdir("d");
    await laptop.files.writeFile(laptop.name, noise(2 * MB));
    await world.wait(4000);
    return (await cost(world, laptop, () => laptop.files.readFile("d/small"))).ms;
  };
  expect(await readMs(false)).toBeLessThan(200);
  expect(await readMs(true)).toBeGreaterThan(1000);
});

scenario("status reports what is unsent, its age and its queue", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await ann.files.readdir("/");
  ann.cut();
  await ann.files.writeFile("a", noise(100 * KB));
  await (await ann.files.open("open", "w")).write("unfinished");
  await world.wait(10_000);
  const { unsent, queues, link, openForWriting } = ann.files.status();
  expect(unsent).toMatchObject({ bytes: 100 * KB, oldestAgeMs: 10_000 });
  expect(queues.find(({ level }) => level === "store-data")).toMatchObject({ updates: 1, unsentBytes: 100 * KB });
  expect([link.state, openForWriting]).toEqual(["silent", ["open"]]);
});

scenario("a much smaller version supersedes one that is half uploaded", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await ann.files.writeFile("file", noise(3 * MB));
  await world.wait(1000);
  await ann.files.writeFile("file", "tiny");
  expect((await cost(world, ann, () => ann.files.sync())).ms).toBeLessThan(1000);
});

for (const ageing of [true, false])
  scenario(
    `files that live for a moment ${ageing ? "stay on the laptop" : "are sent without ageing"}`,
    async (world) => {
      const ann = await world.laptop("ann", "20MB/s,10ms", { ageing });
      const { sent } = await cost(world, ann, async () => {
        for (let count = 0; count < 40; count++) {
          await ann.files.writeFile("temporary", noise(200 * KB, count));
          await world.wait(100);
          await ann.files.unlink("temporary");
        }
        await ann.files.writeFile("result", noise(200 * KB, 99));
        await world.wait(500);
      });
      expect(sent < 20 * 200 * KB).toBe(ageing);
      expect(ann.files.status().unsent.updates).toBe(0);
    },
  );

scenario("a file that is saved without pause still reaches the server", async (world) => {
  const ann = await world.laptop("ann", "20MB/s,10ms");
  for (let count = 0; count < 120; count++) {
    await ann.files.writeFile("new", Buffer.alloc(200 * KB, count));
    await ann.files.rename("new", "state");
    await world.wait(100);
  }
  await ann.stop("kill");
  expect((await (await newcomer(world)).files.readFile("state"))[0]).toBeGreaterThan(60);
});
