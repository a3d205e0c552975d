/** A cached copy of a large file becomes a colleague's new version, at the cost of the change. */
import { expect, vi } from "vitest";
import { checkCache, type Settings } from "../src/cachemgr/index.js";
import { Link } from "../src/cachemgr/session/link.js";
import { CACHE_DIRECTORY, type Laptop, type World } from "../src/lab/world.js";
import {
  blobsOf,
  cost,
  goOffline,
  KB,
  MB,
  noise,
  put,
  scenario,
  serverHas,
  textOf,
  until,
} from "./support/scenario.js";

const TRIP_MS = 200;
const OLD = noise(6 * MB);
const LINE = Buffer.from("one more line\n");

/** Ann has the file, on a slow link, and has not read enough of it lately for its revisions to be fetched. */
async function team(world: World, data = OLD, settings: Partial<Settings> = {}): Promise<[Laptop, Laptop]> {
  const [ann, bob] = [await world.laptop("ann", undefined, settings), await world.laptop("bob")];
  await put(bob, { log: data });
  await ann.files.readFile("log");
  ann.host.interface.reshape(`256KB/s,${TRIP_MS}ms`);
  await ann.restart("close");
  await ann.files.stat("log");
  return [ann, bob];
}

/** Returns the new contents. */
async function change(laptop: Laptop, old: Buffer, ...positions: number[]): Promise<Buffer> {
  const data = Buffer.concat([old], Math.max(old.length, ...positions.map((position) => position + LINE.length)));
  const file = await laptop.files.open("log", "r+");
  for (const position of positions) {
    await file.write(LINE, position);
    LINE.copy(data, position);
  }
  await file.close();
  await laptop.files.sync();
  await laptop.client.fs.fsync();
  return data;
}

async function reads(laptop: Laptop, data: Buffer, path = "log"): Promise<boolean> {
  return (await laptop.files.readFile(path)).equals(data);
}

/** Reads a few bytes, and keeps the file open for a while. */
async function peek(world: World, laptop: Laptop, ms = 3000): Promise<void> {
  const file = await laptop.files.open("log");
  await file.read(Buffer.alloc(100), 0);
  await world.wait(ms);
  await file.close();
}

async function pin(world: World, laptop: Laptop, path = "/"): Promise<void> {
  await laptop.files.pin(path);
  await until(world, () => laptop.files.status().pins.every((one) => one.isCurrent));
}

async function holdsOnly(world: World, laptop: Laptop, data: Buffer): Promise<void> {
  await goOffline(world, laptop);
  await laptop.restart("kill");
  expect(await reads(laptop, data)).toBe(true);
  expect(laptop.files.status().cache.usedBytes).toBeLessThan(data.length + 2 * MB);
  await laptop.stop("close");
  expect((await checkCache(laptop.host.boot(), CACHE_DIRECTORY)).problems).toEqual([]);
}

scenario("appending in turn costs a few round trips and the last chunk, and copies nothing", async (world) => {
  let data = noise(20 * MB);
  const [ann, bob] = await team(world, data);
  const blobs = blobsOf(ann);
  for (let turn = 0; turn < 3; turn++) {
    data = await change(bob, data, data.length);
    await world.wait(1000);
    const { ms, received } = await cost(world, ann, () => ann.files.appendFile("log", LINE));
    expect(ms).toBeLessThan(4.5 * TRIP_MS);
    expect(received).toBeLessThan(40 * KB);
    data = Buffer.concat([data, LINE]);
    expect((await cost(world, ann, () => ann.files.sync())).sent).toBeLessThan(5 * KB);
    await world.wait(1000);
  }
  expect(await serverHas(world, "log", data)).toBe(true);
  await holdsOnly(world, ann, data);
  expect(blobsOf(ann)).toEqual(blobs);
});

const saves: Record<string, () => Buffer> = {
  "an insertion": () => Buffer.concat([OLD.subarray(0, MB), LINE, OLD.subarray(MB)]),
  "a deletion": () => Buffer.concat([OLD.subarray(0, 100), OLD.subarray(MB / 2)]),
  "two halves that change places": () => Buffer.concat([OLD.subarray(3 * MB), OLD.subarray(0, 3 * MB)]),
  "a part that repeats": () => Buffer.concat([OLD, OLD.subarray(MB, 2 * MB)]),
};
for (const [name, save] of Object.entries(saves))
  scenario(`a reader of a few bytes ends up with all of a save by rename, after ${name}`, async (world) => {
    const [ann, bob] = await team(world);
    await ann.files.readdir("/");
    await bob.files.writeFile("new", save());
    await bob.files.rename("new", "log");
    await bob.files.sync();
    await world.wait(1000);
    expect((await cost(world, ann, () => peek(world, ann))).received).toBeLessThan(150 * KB);
    await holdsOnly(world, ann, save());
  });

scenario("a sparse file is compared span by span, and keeps its holes", async (world) => {
  const [ann, bob] = await team(world);
  const read = async (position: number): Promise<string> => {
    const [file, part] = [await ann.files.open("log"), Buffer.alloc(LINE.length)];
    await file.read(part, position).finally(() => file.close());
    return part.toString();
  };
  const positions = [64 * MB - 5, 200 * MB, 130 * MB];
  for (const position of positions) {
    const file = await bob.files.open("log", "r+");
    await file.write(LINE, position).finally(() => file.close());
    await bob.files.sync();
    await world.wait(1000);
    await ann.files.appendFile("log", "!");
    await ann.files.sync();
  }
  await goOffline(world, ann);
  for (const position of positions) expect(await read(position)).toBe(LINE.toString());
  expect(await read(100 * MB)).toBe("\0".repeat(LINE.length));
  expect(ann.files.status().cache.usedBytes).toBeLessThan(OLD.length + MB);
});

scenario("a descriptor on the older version goes on reading it", async (world) => {
  const [ann, bob] = await team(world);
  const file = await ann.files.open("log");
  const data = await change(bob, OLD, 100, 5 * MB);
  await world.wait(1000);
  await peek(world, ann);
  expect((await textOf(file)) === OLD.toString("latin1")).toBe(true);
  await holdsOnly(world, ann, data);
});

scenario("after a write through such a descriptor, both sides are cached", async (world) => {
  const [ann, bob] = await team(world);
  const file = await ann.files.open("log", "r+");
  const data = await change(bob, OLD, 100, 5 * MB);
  await world.wait(1000);
  await pin(world, ann);
  await file.write(LINE, OLD.length);
  await file.close();
  await ann.files.sync();
  const [, copy = ""] = (await ann.files.readdir("/")).sort();
  await goOffline(world, ann);
  for (const laptop of [ann, bob]) {
    expect(await reads(laptop, data)).toBe(true);
    expect(await reads(laptop, Buffer.concat([OLD, LINE]), copy)).toBe(true);
  }
});

for (const backup of ["log.bak", "old/log"])
  scenario(`an older version that lives on as ${backup} stays cached`, async (world) => {
    const [ann, bob] = await team(world);
    await bob.files.mkdir("old");
    await ann.files.readdir("/");
    const data = Buffer.concat([OLD, LINE]);
    await bob.files.rename("log", backup);
    await put(bob, { log: data });
    await world.wait(1000);
    await ann.files.readdir("/");
    await peek(world, ann);
    expect(await reads(ann, data)).toBe(true);
    await ann.files.stat(backup);
    await goOffline(world, ann);
    expect([await reads(ann, OLD, backup), await reads(ann, data)]).toEqual([true, true]);
  });

const threats: Record<string, (ann: Laptop, bob: Laptop) => Promise<unknown>> = {
  "a succession": (ann, bob) => change(bob, OLD, MB).then(() => ann.files.appendFile("log", LINE)),
  "its client's own change": (ann) => change(ann, OLD, MB),
  "a full cache": (ann, bob) =>
    put(bob, { log: noise(14 * MB, 2) })
      .then(() => ann.restart("close"))
      .then(() => ann.files.readFile("log")),
};
for (const [name, threat] of Object.entries(threats))
  scenario(`a pinned snapshot, whose file was cached under its live name, outlasts ${name}`, async (world) => {
    const [ann, bob] = await team(world, OLD, { cacheBytes: 16 * MB });
    const root = await world.laptop("root", undefined, {}, { admin: true });
    await root.files.admin.snapshots.create({ path: "", name: "then" });
    await world.wait(1000);
    await pin(world, ann, ".snapshots/then");
    ann.host.interface.reshape("16MB/s,20ms");
    await threat(ann, bob);
    await world.wait(5000);
    await goOffline(world, ann);
    expect(await reads(ann, OLD, ".snapshots/then/log")).toBe(true);
  });

scenario(
  "so does one that is pinned while the live file is open, and after another has had its version",
  async (world) => {
    const [ann, bob] = await team(world);
    const root = await world.laptop("root", undefined, {}, { admin: true });
    for (const name of ["first", "second"]) await root.files.admin.snapshots.create({ path: "", name });
    await bob.files.truncate("log", OLD.length - 100);
    await bob.files.sync();
    await world.wait(1000);
    const file = await ann.files.open("log", "r+");
    await pin(world, ann, ".snapshots/first");
    await pin(world, ann, ".snapshots/second");
    await root.files.admin.snapshots.remove({ path: "", name: "first" });
    await world.wait(1000);
    await file.write(LINE, 0);
    ann.cut();
    await file.close();
    await goOffline(world, ann);
    expect(await reads(ann, OLD, ".snapshots/second/log")).toBe(true);
  },
);

scenario("a large part that is cut out and put back is not fetched again", async (world) => {
  const [ann, bob] = await team(world);
  await bob.files.truncate("log", 4.5 * MB);
  await bob.files.sync();
  await world.wait(1000);
  await peek(world, ann);
  await put(bob, { log: OLD });
  await world.wait(1000);
  expect((await cost(world, ann, () => reads(ann, OLD))).received).toBeLessThan(100 * KB);
});

scenario("until the changes have come, the older version is whole and is served offline", async (world) => {
  const [ann, bob] = await team(world);
  await change(bob, OLD, ...Array.from({ length: 20 }, (_, index) => index * 250 * KB));
  await world.wait(1000);
  await peek(world, ann, 300);
  await goOffline(world, ann);
  expect(await reads(ann, OLD)).toBe(true);
});

scenario("a power loss at any moment leaves one version or the other", async (world) => {
  let data = OLD;
  const [ann, bob] = await team(world);
  for (const ms of [0, 300, 600, 2000, 8000]) {
    const older = data;
    data = await change(bob, data, ms, 3 * MB + ms);
    await world.wait(1000);
    await peek(world, ann, ms);
    ann.cut();
    await ann.restart("power");
    const found = await ann.files.readFile("log");
    expect(found.equals(data) || found.equals(older)).toBe(true);
    ann.cut(false);
    await until(world, () => ann.files.status().link.state === "connected");
    expect(await reads(ann, data)).toBe(true);
    await ann.restart("close");
  }
});

/** Ann's copy has a wrong byte near its end, and Bob has changed the file since. */
async function damaged(world: World): Promise<[Laptop, Buffer]> {
  const old = OLD.subarray(0, 5.5 * MB);
  const [ann, bob] = await team(world, old);
  await ann.stop("close");
  ann.host.disk.flipByte(blobsOf(ann)[0] as string, 5.25 * MB);
  const data = await change(bob, old, 2 * MB);
  return [await ann.start(), data];
}

scenario("a writer mends damage to the older version, at the cost of that part", async (world) => {
  const [ann, data] = await damaged(world);
  expect((await cost(world, ann, () => change(ann, data, 5 * MB))).received).toBeLessThan(2 * MB);
  LINE.copy(data, 5 * MB);
  expect(await serverHas(world, "log", data)).toBe(true);
});

scenario("so does a pin", async (world) => {
  const [ann, data] = await damaged(world);
  await pin(world, ann);
  await goOffline(world, ann);
  expect(await reads(ann, data)).toBe(true);
});

scenario(
  "damage that a reader takes over is not mistaken for a torn write, which would undo later saves",
  async (world) => {
    const [ann, data] = await damaged(world);
    await world.wait(20_000);
    await peek(world, ann, 1000);
    ann.cut();
    await ann.files.writeFile("thesis", "the only copy");
    await ann.client.fs.fsync();
    await ann.restart("kill");
    expect(await ann.files.readFile("thesis", "utf8")).toBe("the only copy");
    ann.cut(false);
    expect(await reads(ann, data)).toBe(true);
  },
);

scenario("a pin follows large changes, in one copy if there is no room for two", async (world) => {
  const [ann, bob] = await team(world, OLD, { cacheBytes: 10 * MB });
  await pin(world, ann);
  const data = Buffer.concat([OLD.subarray(0, MB), noise(1.5 * MB, 2), OLD.subarray(2.5 * MB)]);
  await put(bob, { log: data });
  await world.wait(15_000);
  await holdsOnly(world, ann, data);
});

scenario("a file that takes most of the cache is brought up to date within it", async (world) => {
  const [ann, bob] = await team(world, OLD, { cacheBytes: 7 * MB });
  const data = await change(bob, OLD, MB, 4 * MB);
  await world.wait(1000);
  expect((await cost(world, ann, () => ann.files.appendFile("log", LINE))).received).toBeLessThan(100 * KB);
  expect(await reads(ann, Buffer.concat([data, LINE]))).toBe(true);
});

scenario("so it is for a reader of all of it", async (world) => {
  const [ann, bob] = await team(world, OLD, { cacheBytes: 9 * MB });
  const data = await change(bob, OLD, OLD.length);
  await world.wait(1000);
  expect((await cost(world, ann, () => ann.files.readFile("log"))).received).toBeLessThan(100 * KB);
  await holdsOnly(world, ann, data);
});

scenario("a reader of a few bytes is sent little of a file that is all new, or with prefetch off", async (world) => {
  const [ann, bob] = await team(world, noise(24 * MB));
  await put(bob, { log: noise(24 * MB, 2) });
  await world.wait(1000);
  expect((await cost(world, ann, () => peek(world, ann))).received).toBeLessThan(45 * KB);
  const thrifty = await world.laptop("cat", undefined, { prefetch: "off" });
  await change(bob, await thrifty.files.readFile("log"), 3 * MB, 6 * MB, 9 * MB, 12 * MB);
  await world.wait(1000);
  expect((await cost(world, thrifty, () => peek(world, thrifty))).received).toBeLessThan(30 * KB);
});

for (const [server, reply] of Object.entries({
  "lacks the call": () => Promise.reject(Object.assign(new Error("no such call"), { code: "ENOSYS" })),
  "mistakes a phrase": () => Promise.resolve({ abridged: { offset: 0, passages: [[0, 99]], hash: Buffer.alloc(32) } }),
}))
  scenario(`with a server that ${server}, the plain lists serve`, async (world) => {
    const [ann, bob] = await team(world);
    const data = await change(bob, OLD, 3 * MB);
    await world.wait(1000);
    const { call } = Link.prototype;
    const spy = vi.spyOn(Link.prototype, "call").mockImplementation(function (this: Link, name, ...rest) {
      return name === "compare" ? { reply: reply(), raise() {}, cancel() {} } : call.call(this, name, ...rest);
    });
    try {
      expect(await serverHas(world, "log", await change(ann, data, MB))).toBe(true);
      expect(spy.mock.calls.map(([name]) => name)).toContain("compare");
    } finally {
      spy.mockRestore();
    }
  });
