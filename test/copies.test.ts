/** Copies within a volume send no data, and fetch none of a large file that is not cached. */
import { describe, expect } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import { withTeam } from "./administration/team.js";
import { noisyFiles, walk } from "./support/reading.js";
import {
  blobsOf,
  colleagues,
  cost,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  numbered,
  outcome,
  put,
  scenario,
  serverHas,
  until,
} from "./support/scenario.js";

/** It takes 16 s on Ann's link. */
const DATA = noise(4 * MB);
const LINE = Buffer.from("one more line\n");

async function team(world: World): Promise<[Laptop, Laptop]> {
  const bob = await world.laptop("bob", undefined, {}, { admin: true });
  await put(bob, { plan: DATA });
  return [await world.laptop("ann", "256KB/s,50ms"), bob];
}

async function reads(laptop: Laptop, path: string, data = DATA): Promise<boolean> {
  return (await laptop.files.readFile(path)).equals(data);
}

scenario("copies cost their chunk lists, and leave nothing in the cache", async (world) => {
  const [ann] = await team(world);
  const copying = async () => {
    for (const name of ["a", "b", "c"]) await ann.files.copyFile("plan", name);
    await ann.files.sync();
  };
  const { sent, received } = await cost(world, ann, async () => {
    expect((await cost(world, ann, copying)).ms).toBeLessThan(1000);
    await world.wait(2 * MINUTE);
  });
  expect(sent + received).toBeLessThan(60 * KB);
  expect([blobsOf(ann), ann.files.status().backfills]).toEqual([[], []]);
  for (const name of ["plan", "a", "b", "c"]) expect(await serverHas(world, name, DATA)).toBe(true);
});

for (const path of ["plan", "copy"])
  scenario(`"${path}" is read at the link's speed straight after the copy`, async (world) => {
    const [ann] = await team(world);
    await ann.files.copyFile("plan", "copy");
    const { ms } = await cost(world, ann, async () => expect(await reads(ann, path)).toBe(true));
    expect(ms).toBeLessThan(18_000);
  });

for (const isSent of [false, true])
  scenario(`a copy that is ${isSent ? "sent" : "unsent"} and its source are changed apart`, async (world) => {
    const [ann] = await team(world);
    await ann.files.copyFile("plan", "copy");
    if (isSent) await ann.files.sync();
    await ann.files.appendFile("copy", LINE);
    const file = await ann.files.open("plan", "r+");
    await file.write(LINE, 0).finally(() => file.close());
    await ann.files.sync();
    const expected = { copy: Buffer.concat([DATA, LINE]), plan: Buffer.concat([LINE, DATA.subarray(LINE.length)]) };
    for (const [path, data] of Object.entries(expected))
      expect([await serverHas(world, path, data), await reads(ann, path, data)]).toEqual([true, true]);
  });

for (const how of ["kill", "power"] as const)
  scenario(`an unsent copy outlives a ${how}, and a colleague's deleting of its source`, async (world) => {
    const [ann, bob] = await team(world);
    await ann.files.copyFile("plan", "copy");
    await goOffline(world, ann);
    expect(ann.files.status().unsent.updates).toBeGreaterThan(0);
    await ann.client.fs.fsync();
    await ann.restart(how);
    await bob.files.unlink("plan");
    await world.wait(180 * MINUTE);
    ann.cut(false);
    await until(world, () => ann.files.status().unsent.updates === 0);
    expect(await serverHas(world, "copy", DATA)).toBe(true);
  });

scenario("a copy whose source is deleted at once arrives whole", async (world) => {
  const [ann] = await team(world);
  await ann.files.copyFile("plan", "copy");
  await ann.files.unlink("plan");
  await ann.files.sync();
  expect(await serverHas(world, "copy", DATA)).toBe(true);
});

scenario("what is cached of a source stays, and a pin on it is current only when all of it has come", async (world) => {
  const [ann] = await team(world);
  const source = await ann.files.open("plan");
  await source.read(Buffer.alloc(MB));
  await ann.files.copyFile("plan", "copy");
  await ann.files.sync();
  await world.wait(2000);
  expect((await ann.files.availability("plan")).cachedBytes).toBeGreaterThanOrEqual(MB);
  await ann.files.pin("plan");
  await until(world, () => ann.files.status().pins[0]?.isCurrent === true);
  await goOffline(world, ann);
  await source.close();
  expect(await reads(ann, "plan")).toBe(true);
});

scenario("a source that the cache has under another name is copied from there", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { twin: DATA });
  await world.wait(1000);
  await ann.files.readFile("twin");
  expect((await cost(world, ann, () => ann.files.copyFile("plan", "copy"))).received).toBeLessThan(100 * KB);
  await goOffline(world, ann);
  expect(await reads(ann, "copy")).toBe(true);
});

scenario("a copy that goes on after a part of it is committed still sends no data", async (world) => {
  const [ann] = await team(world);
  const [source, copy] = [await ann.files.open("plan"), await ann.files.open("copy", "w")];
  const { sent } = await cost(world, ann, async () => {
    expect(await copy.handle.copyFrom?.(source.handle, 0, MB)).toBe(MB);
    await copy.sync();
    await ann.files.sync();
    expect(await copy.handle.copyFrom?.(source.handle, MB, 3 * MB)).toBe(3 * MB);
    await Promise.all([source.close(), copy.close()]);
    await ann.files.sync();
  });
  expect(sent).toBeLessThan(100 * KB);
  expect(await serverHas(world, "copy", DATA)).toBe(true);
});

scenario("a changed copy that is committed no longer needs the right to read its source", async (world) => {
  const [ann, bob] = await team(world);
  await ann.files.copyFile("plan", "copy");
  const file = await ann.files.open("copy", "r+");
  const expected = Buffer.from(DATA);
  for (const position of [MB, 3 * MB]) {
    await file.write(LINE, position);
    LINE.copy(expected, position);
    await file.sync();
    await ann.files.sync();
    await bob.files.chmod("plan", 0);
  }
  expect((await file.readFile().finally(() => file.close())).equals(expected)).toBe(true);
  expect(await serverHas(world, "copy", expected)).toBe(true);
});

scenario("a copy leaves the cache's other files as good a source of chunks as they were", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { twin: DATA.subarray(0, 1.5 * MB) });
  await world.wait(1000);
  await ann.files.readFile("twin");
  await ann.files.copyFile("plan", "copy");
  await ann.files.sync();
  await world.wait(MINUTE);
  const { received } = await cost(world, ann, async () => expect(await reads(ann, "copy")).toBe(true));
  expect(received).toBeLessThan(2.8 * MB);
});

scenario("a copy of a file's start takes no room for the rest, and fetches none of it", async (world) => {
  const [ann] = await team(world);
  const [source, copy] = [await ann.files.open("plan"), await ann.files.open("copy", "w")];
  expect(await copy.handle.copyFrom?.(source.handle, 0, 4 * KB)).toBe(0);
  expect(await copy.handle.copyFrom?.(source.handle, 0, MB)).toBe(MB);
  await copy.write(LINE, MB);
  await Promise.all([source.close(), copy.close()]);
  expect((await cost(world, ann, () => world.wait(2 * MINUTE))).received).toBeLessThan(1.2 * MB);
  expect(ann.files.status().cache.usedBytes).toBeLessThan(1.1 * MB);
  expect(await serverHas(world, "copy", Buffer.concat([DATA.subarray(0, MB), LINE]))).toBe(true);
});

scenario(
  "a copy behind a backlog is fetched meanwhile, and still sent as references after a restart",
  async (world) => {
    const [ann] = await team(world);
    const { sent } = await cost(world, ann, async () => {
      await ann.files.writeFile("backlog", noise(12 * MB, 2));
      await ann.files.copyFile("plan", "copy");
      await world.wait(30_000);
      await goOffline(world, ann);
      await ann.restart("close");
      expect(await reads(ann, "copy")).toBe(true);
      ann.cut(false);
      await ann.files.sync();
    });
    expect(sent).toBeLessThan(14 * MB);
    await until(world, () => ann.files.status().backfills.length === 0, MINUTE);
  },
);

scenario("deleting a shared source does not overtake its copy", async (world) => {
  const [ann, bob] = await team(world);
  await ann.files.stat("plan");
  await ann.files.writeFile("backlog", noise(12 * MB, 2));
  await ann.files.copyFile("plan", "copy");
  await ann.files.unlink("plan");
  await world.wait(3000);
  await goOffline(world, ann);
  await world.wait(5000);
  expect(await reads(bob, "plan")).toBe(true);
});

scenario("a delete that is hurried takes the copies of its file along", async (world) => {
  const [ann, bob] = await team(world);
  await ann.files.writeFile("backlog", noise(12 * MB, 2));
  await ann.files.copyFile("plan", "copy");
  await ann.files.unlink("plan");
  await ann.files.mkdir("plan");
  await goOffline(world, ann);
  expect([(await bob.files.stat("plan")).isDirectory(), await reads(bob, "copy")]).toEqual([true, true]);
});

scenario("a copy that a quota refuses arrives once the delete of its source has made room", async (world) => {
  const [ann, bob] = await team(world);
  await ann.files.writeFile("backlog", noise(500 * KB, 2));
  await ann.files.copyFile("plan", "copy");
  await ann.files.unlink("plan");
  await bob.client.admin.volumes.quota({ path: "/", bytes: 5 * MB });
  await ann.files.sync();
  expect(await serverHas(world, "copy", DATA)).toBe(true);
});

scenario("a copy waits for room that the log will give back", async (world) => {
  await put(await world.laptop("bob"), { plan: DATA });
  const ann = await world.laptop("ann", "256KB/s,50ms", { cacheBytes: 5 * MB });
  await ann.files.writeFile("backlog", noise(2 * MB, 2));
  const { received } = await cost(world, ann, () => ann.files.copyFile("plan", "copy").then(() => ann.files.sync()));
  expect(received).toBeLessThan(MB);
  expect(await serverHas(world, "copy", DATA)).toBe(true);
});

scenario("a cached source stays cached, and so is its copy", async (world) => {
  const [ann] = await team(world);
  await ann.files.readFile("plan");
  await ann.files.copyFile("plan", "copy");
  await ann.files.sync();
  await goOffline(world, ann);
  expect([await reads(ann, "plan"), await reads(ann, "copy")]).toEqual([true, true]);
});

scenario("a copy into a pinned folder is fetched", async (world) => {
  const [ann] = await team(world);
  await ann.files.mkdir("trip");
  await ann.files.pin("trip");
  await ann.files.copyFile("plan", "trip/copy");
  await world.wait(MINUTE);
  await goOffline(world, ann);
  expect(await reads(ann, "trip/copy")).toBe(true);
});

scenario("a copy in several calls keeps its holes, and may stop short", async (world) => {
  const [ann, bob] = await team(world);
  const sparse = await bob.files.open("plan", "r+");
  await sparse.write(DATA, 8 * MB).finally(() => sparse.close());
  await bob.files.sync();
  await world.wait(1000);
  const [source, copy] = [await ann.files.open("plan"), await ann.files.open("copy", "w")];
  const step = (position: number, length: number) => copy.handle.copyFrom?.(source.handle, position, length);
  expect([await step(0, 5 * MB), await step(6 * MB, MB), await step(5 * MB, 6 * MB)]).toEqual([5 * MB, 0, 6 * MB]);
  await Promise.all([source.close(), copy.close()]);
  expect((await cost(world, ann, () => ann.files.sync())).received).toBeLessThan(400 * KB);
  const expected = Buffer.concat([DATA, Buffer.alloc(4 * MB), DATA], 11 * MB);
  expect(await serverHas(world, "copy", expected)).toBe(true);
});

scenario("small files are copied with their modes, and a file onto itself stays as it is", async (world) => {
  const { files } = await world.laptop("ann");
  await files.writeFile("note", "text", { mode: 0o600 });
  await files.copyFile("note", "copy");
  await files.copyFile("note", "note");
  expect([await files.readFile("note", "utf8"), await files.readFile("copy", "utf8")]).toEqual(["text", "text"]);
  expect((await files.stat("copy")).mode & 0o777).toBe(0o600);
  expect(await outcome(files.copyFile("missing", "copy"))).toBe("ENOENT");
});

describe("small files", () => {
  const FILES = Object.fromEntries(numbered(50, "f").map((name, seed) => [name, noise(16 * KB, seed)]));

  scenario("are sent as references to their originals, also after a backlog", async (world) => {
    const ann = await world.laptop("ann", "256KB/s,50ms");
    await put(ann, FILES);
    await goOffline(world, ann);
    for (const name of Object.keys(FILES)) await ann.files.writeFile(`${name}.bak`, await ann.files.readFile(name));
    ann.cut(false);
    expect((await cost(world, ann, () => ann.files.sync())).sent).toBeLessThan(20 * KB);
    for (const [name, data] of Object.entries(FILES).slice(-3))
      expect(await serverHas(world, `${name}.bak`, data)).toBe(true);
  });

  scenario("are sent at once if only their size is the same", async (world) => {
    const ann = await world.laptop("ann", "10MB/s,200ms");
    await put(ann, { note: noise(KB, 1) });
    await ann.files.readFile("note");
    expect((await cost(world, ann, () => put(ann, { other: noise(KB, 2) }))).ms).toBeLessThan(300);
    expect(await serverHas(world, "other", noise(KB, 2))).toBe(true);
  });

  scenario("are sent whole if the server no longer has the original", async (world) => {
    const [ann, bob] = await colleagues(world, { note: noise(KB, 1) });
    await goOffline(world, ann);
    await ann.files.copyFile("note", "copy");
    await bob.files.unlink("note");
    await world.wait(180 * MINUTE);
    ann.cut(false);
    await until(world, () => ann.files.status().unsent.updates === 0);
    expect(await serverHas(world, "copy", noise(KB, 1))).toBe(true);
  });
});

describe("a colleague's copy of a cached tree", () => {
  for (const size of [40 * KB, 200 * KB])
    scenario(`is not fetched again in files of ${size} bytes, and other files then cost no lists`, async (world) => {
      const filesIn = (folder: string, seed: number) => noisyFiles(numbered(30, `${folder}/f`), size, seed);
      const [ann, bob] = await colleagues(world, filesIn("tree", 1), "4MB/s,200ms");
      await put(bob, { large: noise(8 * MB), ...filesIn("copy", 1), ...filesIn("other", 2) });
      await world.wait(1000);
      await ann.files.readFile("large");
      expect((await cost(world, ann, () => walk(ann, "copy", true))).received).toBeLessThan(3 * size);
      expect(await reads(ann, ...(Object.entries(filesIn("copy", 1)).at(-1) as [string, Buffer]))).toBe(true);
      await ann.files.readdir("other");
      const times = [];
      for (const path of numbered(30, "other/f").filter((_, index) => index % 6 === 0)) {
        times.push((await cost(world, ann, () => ann.files.readFile(path))).ms);
        await world.wait(1000);
      }
      expect(times.map((ms) => ms > 400)).toEqual([true, true, true, false, false]);
    });
});

withTeam("small files that are restored from a snapshot are sent as references", async ({ world, ann, admin }) => {
  await put(ann, { note: noise(16 * KB) });
  await admin.snapshots.create({ path: "", name: "s" });
  await put(ann, { note: "lost" });
  const restore = () => ann.files.copyFile(".snapshots/s/note", "note").then(() => ann.files.sync());
  expect((await cost(world, ann, restore)).sent).toBeLessThan(4 * KB);
  expect(await serverHas(world, "note", noise(16 * KB))).toBe(true);
});

for (const pauseMs of [200, 400])
  scenario(`a file with three unsent saves stays deleted, ${pauseMs} ms after a restart`, async (world) => {
    const bob = await world.laptop("bob");
    await put(bob, { plan: DATA, file: "file", other: "other" });
    await bob.stop("close");
    const ann = await world.laptop("ann", "256KB/s,50ms");
    await ann.files.appendFile("file", noise(200 * KB, 2));
    await world.wait(20);
    await ann.files.copyFile("plan", "file");
    await ann.files.truncate("file", 3000);
    await ann.files.unlink("other");
    await ann.files.writeFile("file", noise(90 * KB, 3));
    await ann.restart("close");
    await world.wait(pauseMs);
    await ann.files.unlink("file");
    await ann.files.sync();
    expect(await ann.files.readdir("/")).toEqual(["plan"]);
  });
