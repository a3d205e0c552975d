import { expect } from "vitest";
import type { Settings } from "../../src/cachemgr/index.js";
import type { Laptop, World } from "../../src/lab/world.js";
import {
  colleagues,
  cost,
  FAST,
  KB,
  MB,
  MINUTE,
  newcomer,
  noise,
  numbered,
  put,
  SLOW,
  scenario,
  TRIP_MS,
  tree,
} from "../support/scenario.js";

async function startBacklog(world: World, laptop: Laptop): Promise<void> {
  await laptop.files.writeFile("backlog", noise(3 * MB));
  await world.wait(2000);
}

/** Saves a file, and tells from the queue that it joins whether it counts as shared. */
async function isShared(laptop: Laptop, path: string): Promise<boolean> {
  await laptop.files.appendFile(path, "more");
  const queue = laptop.files.status().queues.find(({ unsentBytes }) => unsentBytes > 0);
  await laptop.files.sync();
  return queue?.level === "store-fast";
}

scenario(
  "a new file is unshared, becomes shared when a colleague reads it, and lapses when one user is left",
  async (world) => {
    const [ann, bob] = await colleagues(world, {});
    await put(ann, { "d/doc": "text" });
    expect(await isShared(ann, "d/doc")).toBe(false);
    await bob.files.readFile("d/doc");
    expect(await isShared(ann, "d/doc")).toBe(true);
    await world.wait(20 * MINUTE);
    expect(await isShared(ann, "d/doc")).toBe(false);
  },
);

scenario("share and unshare set the status of a tree, and a wrong status costs no correctness", async (world) => {
  const [ann, bob] = await colleagues(world, {});
  await put(ann, { "d/e/doc": "text" });
  const { ino } = await ann.files.stat("d");
  expect(await ann.client.share(ino, "shared", true)).toBe(3);
  expect(await isShared(ann, "d/e/doc")).toBe(true);
  expect(await ann.client.share(ino, "unshared", true)).toBe(3);
  expect(await isShared(ann, "d/e/doc")).toBe(false);
  await startBacklog(world, ann);
  for (const text of ["first", "second"]) {
    await ann.files.writeFile("d/e/doc", text);
    await world.wait(2 * TRIP_MS);
    expect(await bob.files.readFile("d/e/doc", "utf8")).toBe(text);
  }
});

scenario("a file that replaces a shared one by rename is shared", async (world) => {
  const [ann] = await colleagues(world, { doc: "old" });
  await ann.files.writeFile("doc.tmp", "new");
  await ann.files.rename("doc.tmp", "doc");
  await ann.files.sync();
  expect(await isShared(ann, "doc")).toBe(true);
});

scenario("a forward invalidation gives stat the new size long before the contents arrive", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "old" }, SLOW);
  expect((await cost(world, ann, () => ann.files.writeFile("doc", noise(MB)))).ms).toBe(0);
  await world.wait(2 * TRIP_MS);
  const { ms } = await cost(world, bob, async () => expect((await bob.files.stat("doc")).size).toBe(MB));
  expect(ms).toBeLessThan(4 * TRIP_MS);
  // The pull takes 8 s, and makes progress all the time.
  expect((await bob.files.readFile("doc")).equals(noise(MB))).toBe(true);
});

for (const how of ["in place", "by rename"])
  scenario(`saves ${how} behind a backlog cost nothing, and are read within 400 ms`, async (world) => {
    const [ann, bob] = await colleagues(world, { "d/doc": "old" }, SLOW);
    await startBacklog(world, ann);
    for (let save = 1; save <= 5; save++) {
      const data = noise(8 * KB, save);
      const saving = await cost(world, ann, async () => {
        await ann.files.writeFile(how === "in place" ? "d/doc" : "d/.doc", data);
        if (how === "by rename") await ann.files.rename("d/.doc", "d/doc");
      });
      await world.wait(2 * TRIP_MS);
      const reading = await cost(world, bob, async () =>
        expect((await bob.files.readFile("d/doc")).equals(data)).toBe(true),
      );
      expect([saving.ms, reading.ms < 400]).toEqual([0, true]);
    }
  });

scenario("an unshared file is pulled ahead of a backlog, with no window at all", async (world) => {
  const [ann, bob] = await colleagues(world, {}, SLOW);
  await put(ann, { "d/doc": "old" });
  await startBacklog(world, ann);
  await ann.files.writeFile("d/doc", "newer");
  const { ms } = await cost(world, bob, async () => expect(await bob.files.readFile("d/doc", "utf8")).toBe("newer"));
  expect(ms).toBeLessThan(1000);
  expect(ann.files.status().unsent.bytes).toBeGreaterThanOrEqual(3 * MB);
});

for (const [state, count] of [
  ["committed", 1000],
  ["unsent", 200],
] as const)
  scenario(`a first grep of ${count} ${state} private files costs few round trips to their writer`, async (world) => {
    const ann = await world.laptop("ann", "128KB/s,200ms");
    const files = Object.fromEntries(numbered(count, "d/").map((path) => [path, path]));
    await ann.files.mkdir("d");
    if (state === "committed") await put(ann, files);
    else {
      await startBacklog(world, ann);
      for (const path of Object.keys(files)) await ann.files.writeFile(path, path);
    }
    const bob = await newcomer(world);
    const { ms } = await cost(world, bob, async () => expect(await tree(bob, "d/")).toEqual(files));
    expect(ms).toBeLessThan(25 * 200);
  });

scenario(
  "an absent writer costs one wait of 3 s, is named in the status, and is read again when it returns",
  async (world) => {
    const [ann, bob] = await colleagues(world, { a: "old", b: "old" }, SLOW);
    await put(ann, { "private/c": "old" });
    await ann.files.writeFile("a", noise(300 * KB));
    await ann.files.writeFile("b", noise(300 * KB, 2));
    await world.wait(500);
    expect((await bob.files.stat("a")).size).toBe(300 * KB);
    ann.cut();
    const { ms } = await cost(world, bob, async () =>
      expect(await tree(bob)).toEqual({ a: "old", b: "old", "private/c": "old" }),
    );
    expect((await bob.files.stat("a")).size).toBe(3);
    expect(ms).toBeLessThan(3000 + 12 * TRIP_MS);
    expect(bob.files.status().outstanding).toEqual(
      expect.arrayContaining([
        { path: "a", writer: "ann" },
        { path: "b", writer: "ann" },
      ]),
    );
    await world.wait(5 * MINUTE);
    ann.cut(false);
    await ann.files.sync();
    await world.wait(200);
    expect((await bob.files.readFile("b")).equals(noise(300 * KB, 2))).toBe(true);
    expect(bob.files.status().outstanding).toEqual([]);
  },
);

scenario("a sleeping reader stalls no writer, and a strict one only once", async (world) => {
  const [ann, bob] = await colleagues(world, { a: "old", b: "old" }, FAST);
  bob.host.sleep(10 * MINUTE);
  expect((await cost(world, ann, () => put(ann, { a: "new" }))).ms).toBeLessThan(3 * TRIP_MS);
  ann.client.configure({ ...ann.settings, invalidation: "strict" });
  const { ms } = await cost(world, ann, async () => {
    for (const text of "1234") await ann.files.writeFile("b", text);
  });
  expect(ms).toBeLessThan(3000 + 12 * TRIP_MS);
});

scenario("under strict, name changes are seen as soon as they return", async (world) => {
  const [ann, bob] = await colleagues(world, { a: "one", b: "two" }, SLOW, { invalidation: "strict" });
  await ann.files.rename("a", "c");
  expect(await tree(bob)).toEqual({ b: "two", c: "one" });
  await ann.files.unlink("b");
  expect(await tree(bob)).toEqual({ c: "one" });
  await ann.files.writeFile("d", "three");
  expect(await tree(bob)).toEqual({ c: "one", d: "three" });
});

/** The least and most that a save of 64 KB takes, and how long after it a colleague must read it, if ever. */
const WRITERS: [Partial<Settings>, minMs: number, maxMs: number, freshAfterMs: number][] = [
  [{ writeback: "synchronous" }, 500, 1000, 0],
  [{ invalidation: "asynchronous", sharedFirst: true }, 0, 0, 2 * TRIP_MS],
  [{ invalidation: "asynchronous", sharedFirst: false }, 0, 0, 2 * TRIP_MS],
  [{ invalidation: "strict", sharedFirst: true }, TRIP_MS, 4 * TRIP_MS, 0],
  [{ invalidation: "strict", sharedFirst: false }, TRIP_MS, 4 * TRIP_MS, 0],
  [{ invalidation: "none", sharedFirst: true }, 0, 0, 1000],
  [{ invalidation: "none", sharedFirst: false }, 0, 0, 30_000],
];

for (const [settings, minMs, maxMs, freshAfterMs] of WRITERS)
  scenario(`the writer configuration ${JSON.stringify(settings)} trades waiting for freshness`, async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "old" }, SLOW, settings);
    await startBacklog(world, ann);
    const data = noise(64 * KB, 2);
    const { ms } = await cost(world, ann, () => ann.files.writeFile("doc", data));
    expect(ms).toBeGreaterThanOrEqual(minMs);
    expect(ms).toBeLessThanOrEqual(maxMs);
    if (settings.invalidation === "none") {
      await world.wait(freshAfterMs / 4);
      expect(await bob.files.readFile("doc", "latin1")).toBe("old");
    }
    if (freshAfterMs > 0) await world.wait(freshAfterMs);
    expect((await bob.files.readFile("doc")).equals(data)).toBe(true);
  });

scenario("a colleague's unsent new file stays visible while its mode is changed", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  const bob = await world.laptop("bob", FAST, { writeback: "synchronous" });
  await ann.files.writeFile("backlog", noise(MB));
  await ann.files.writeFile("new", "unsent");
  await world.wait(500);
  await bob.files.chmod("new", 0o600);
  expect(await bob.files.stat("new")).toMatchObject({ size: 6, mode: 0o100600 });
});

for (const [what, data] of [
  ["new contents", "new"],
  ["an emptied file", ""],
])
  scenario(
    `strict: a reader who asks during a slow close finds ${what} as soon as that has returned`,
    async (world) => {
      const [ann, bob] = await colleagues(world, { plan: "old" }, "1MB/s,200ms", { invalidation: "strict" });
      const cat = await world.laptop("cat", "1MB/s,1200ms");
      await cat.files.readFile("plan");
      let isSaving = true;
      const saving = ann.files.writeFile("plan", data!).finally(() => {
        isSaving = false;
      });
      while (isSaving) await Promise.all([bob.files.stat("plan"), world.wait(10)]);
      await saving;
      expect(await bob.files.readFile("plan", "utf8")).toBe(data);
    },
  );

scenario("strict: a save just after unsharing is seen by a reader on a long link", async (world) => {
  const [ann] = await colleagues(world, { plan: "old" }, "10MB/s,2ms", { invalidation: "strict" });
  const cat = await world.laptop("cat", "1MB/s,600ms");
  await cat.files.readFile("plan");
  await ann.client.share((await ann.files.stat("plan")).ino, "unshared", false);
  await ann.files.writeFile("plan", "new");
  expect(await cat.files.readFile("plan", "utf8")).toBe("new");
});

scenario("a listing that leaves out a file which is still being written may not be kept", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/old": "text" });
  const file = await ann.files.open("d/new", "w");
  await world.wait(1000);
  const id = (await bob.files.stat("d")).ino;
  expect(await bob.client.fs.list(id)).toMatchObject({ entries: [{ name: "old" }], validMs: 0 });
  await file.close();
  await world.wait(1000);
  expect((await bob.client.fs.list(id)).validMs).toBeGreaterThan(0);
});
