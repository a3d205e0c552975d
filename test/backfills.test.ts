/** A large file that is not cached is changed without waiting for the rest of it. */
import { expect, vi } from "vitest";
import { checkCache, rescueCache, type Settings } from "../src/cachemgr/index.js";
import { CACHE_DIRECTORY, type Laptop, type World } from "../src/lab/world.js";
import { readWholeFile, replaceFile } from "../src/platform/disk.js";
import { Devices } from "../src/server/devices.js";
import {
  blobsOf,
  cost,
  goOffline,
  KB,
  MB,
  MINUTE,
  newcomer,
  noise,
  outcome,
  put,
  scenario,
  serverHas,
  tree,
  until,
} from "./support/scenario.js";

/** The file takes 16 s on it. */
const LINK = "256KB/s,50ms";
const OLD = noise(4 * MB);
const LINE = Buffer.from("one more line\n");
const APPENDED = Buffer.concat([OLD, LINE]);

async function team(world: World, settings: Partial<Settings> = {}): Promise<[Laptop, Laptop]> {
  const bob = await world.laptop("bob", undefined, {}, { admin: true });
  await put(bob, { log: OLD });
  return [await world.laptop("ann", LINK, settings), bob];
}

async function overwrite(laptop: Laptop, data: Buffer, position: number): Promise<void> {
  const file = await laptop.files.open("log", "r+");
  await file.write(data, position).finally(() => file.close());
}

/** The line is closed and unsent, and next to nothing else of the file is cached. */
async function appendAndLoseLink(world: World, laptop: Laptop): Promise<void> {
  await laptop.files.appendFile("log", LINE);
  await goOffline(world, laptop);
  expect(laptop.files.status().unsent.updates).toBe(1);
}

function filled(world: World, laptop: Laptop): Promise<void> {
  return until(world, () => laptop.files.status().backfills.length === 0);
}

async function reads(laptop: Laptop, data: Buffer): Promise<boolean> {
  return (await laptop.files.readFile("log")).equals(data);
}

async function inspected(laptop: Laptop) {
  const rescued: Record<string, Buffer> = {};
  const { problems } = await rescueCache(laptop.host.boot(), CACHE_DIRECTORY, ({ path, size, read }) => {
    const data = Buffer.alloc(size);
    read(data, 0);
    rescued[path.join("/")] = data;
  });
  return { rescued, problems, faults: (await checkCache(laptop.host.boot(), CACHE_DIRECTORY)).problems };
}

scenario("an append is soon on the server, and the rest of the file follows it into the cache once", async (world) => {
  const [ann] = await team(world);
  expect((await cost(world, ann, () => ann.files.appendFile("log", LINE))).ms).toBeLessThan(500);
  expect((await cost(world, ann, () => ann.files.sync())).ms).toBeLessThan(1000);
  expect(await serverHas(world, "log", APPENDED)).toBe(true);
  expect(ann.files.status().backfills).toEqual([{ path: "log", missingBytes: expect.any(Number) }]);
  expect(ann.client.monitor.work().incoming).toMatchObject([{ path: "log", bytes: OLD.length, isAhead: true }]);
  await filled(world, ann);
  expect(ann.host.interface.receivedBytes).toBeLessThan(1.1 * OLD.length);
  await goOffline(world, ann);
  await ann.restart("kill");
  expect(await reads(ann, APPENDED)).toBe(true);
  await ann.stop("close");
  expect(await inspected(ann)).toEqual({ rescued: {}, problems: [], faults: [] });
});

scenario("further changes wait for nothing, and other reads do not wait for it", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { note: noise(8 * KB, 2) });
  await ann.files.appendFile("log", LINE);
  const data = Buffer.from(APPENDED);
  for (const position of [3 * MB, 100, 2 * MB]) {
    await world.wait(1500);
    LINE.copy(data, position);
    expect((await cost(world, ann, () => overwrite(ann, LINE, position))).ms).toBeLessThan(5);
  }
  await ann.files.sync();
  expect((await cost(world, ann, () => ann.files.readFile("note"))).ms).toBeLessThan(300);
  expect(ann.files.status().backfills).toHaveLength(1);
  expect(await serverHas(world, "log", data)).toBe(true);
  expect(await reads(ann, data)).toBe(true);
});

scenario("scattered changes need little more than their own chunks, which come together", async (world) => {
  const [ann] = await team(world);
  ann.host.interface.reshape("1MB/s,300ms");
  const [file, data] = [await ann.files.open("log", "r+"), Buffer.from(OLD)];
  for (let position = 200 * KB; position < OLD.length; position += 500 * KB) {
    await file.write(LINE, position);
    LINE.copy(data, position);
  }
  expect((await cost(world, ann, () => file.close().then(() => ann.files.sync()))).ms).toBeLessThan(3000);
  expect(await serverHas(world, "log", data)).toBe(true);
});

scenario("its writer reads any part of it without waiting for those before", async (world) => {
  const [ann] = await team(world);
  const file = await ann.files.open("log", "r+");
  await file.write(LINE, 3 * MB);
  const part = Buffer.alloc(8 * KB);
  expect((await cost(world, ann, () => file.read(part, 3 * MB - 100))).ms).toBeLessThan(500);
  const expected = Buffer.from(OLD.subarray(3 * MB - 100, 3 * MB - 100 + part.length));
  LINE.copy(expected, 100);
  expect(part.equals(expected)).toBe(true);
});

for (const size of [OLD.length - 100, OLD.length + MB])
  scenario(`so it is with a truncation to ${size} bytes, and with one to a few after it`, async (world) => {
    const [ann] = await team(world);
    expect(
      (await cost(world, ann, () => ann.files.truncate("log", size).then(() => ann.files.sync()))).ms,
    ).toBeLessThan(2000);
    expect(await serverHas(world, "log", Buffer.concat([OLD], size))).toBe(true);
    await ann.files.truncate("log", 1000);
    await ann.files.sync();
    expect(await serverHas(world, "log", OLD.subarray(0, 1000))).toBe(true);
  });

scenario("holes stay holes", async (world) => {
  const bob = await world.laptop("bob");
  await put(bob, { log: OLD.subarray(0, MB) });
  await overwrite(bob, OLD.subarray(MB, 2 * MB), 20 * MB);
  await bob.files.sync();
  const ann = await world.laptop("ann", LINK);
  await overwrite(ann, LINE, 10 * MB);
  await ann.files.sync();
  await filled(world, ann);
  const data = Buffer.concat([OLD.subarray(0, MB), Buffer.alloc(19 * MB), OLD.subarray(MB, 2 * MB)]);
  LINE.copy(data, 10 * MB);
  expect(await reads(ann, data)).toBe(true);
  expect(await serverHas(world, "log", data)).toBe(true);
  expect(ann.files.status().cache.usedBytes).toBeLessThan(2.1 * MB);
});

scenario("offline, it can be changed, and what is missing is an error and never zeros", async (world) => {
  const [ann] = await team(world);
  await appendAndLoseLink(world, ann);
  await ann.restart("kill");
  await ann.files.appendFile("log", LINE);
  expect(await outcome(ann.files.readFile("log"))).toBe("EHOSTDOWN");
  const id = (await ann.files.stat("log")).ino;
  expect(await ann.client.availability(id)).toMatchObject({ isComplete: false, cachedFiles: 0 });
  ann.cut(false);
  await ann.files.sync();
  expect(await serverHas(world, "log", Buffer.concat([APPENDED, LINE]))).toBe(true);
  await filled(world, ann);
  expect(await ann.client.availability(id)).toMatchObject({ isComplete: true });
});

for (const how of ["close", "kill", "power"] as const)
  scenario(`it goes on from where it was after a ${how}`, async (world) => {
    const [ann] = await team(world);
    await ann.files.appendFile("log", LINE);
    await world.wait(12_000);
    await ann.client.fs.fsync();
    await ann.restart(how);
    await filled(world, ann);
    expect(ann.host.interface.receivedBytes).toBeLessThan(1.25 * OLD.length);
    await goOffline(world, ann);
    expect(await reads(ann, APPENDED)).toBe(true);
  });

for (const [what, change] of [
  ["replaces", (bob: Laptop) => bob.files.writeFile("log", "new")],
  ["deletes", (bob: Laptop) => bob.files.unlink("log")],
] as const)
  scenario(`the change is whole although a colleague ${what} the file and its writer is long away`, async (world) => {
    const [ann, bob] = await team(world, { writeback: "logging", logDelayMs: MINUTE });
    await ann.files.appendFile("log", LINE);
    // A goodbye gives up every other claim on old versions.
    await ann.stop("close");
    await change(bob);
    await bob.files.sync();
    await world.wait(30 * MINUTE);
    await world.stopServer("power");
    await world.startServer();
    await world.wait(30 * MINUTE);
    await (await ann.start()).files.sync();
    const texts = Object.values(await tree(await newcomer(world)));
    expect(texts.includes(APPENDED.toString("latin1"))).toBe(true);
  });

scenario("the server lets the old version go once it has come", async (world) => {
  const [ann, bob] = await team(world);
  await ann.files.appendFile("log", LINE);
  await filled(world, ann);
  await ann.stop("close");
  await put(bob, { log: "new" });
  await world.wait(20 * MINUTE);
  expect(world.serverHost.disk.usedBytes).toBeLessThan(MB);
});

for (const [what, change] of [
  ["its writer deletes", (ann: Laptop) => ann.files.unlink("log")],
  ["its writer replaces", (ann: Laptop) => ann.files.writeFile("log", "new")],
  ["a colleague replaces", (_: Laptop, bob: Laptop) => put(bob, { log: "new" })],
] as const)
  scenario(`it stops when ${what} the file`, async (world) => {
    const [ann, bob] = await team(world);
    await ann.files.appendFile("log", LINE);
    await ann.files.sync();
    await change(ann, bob);
    await world.wait(500);
    await outcome(ann.files.stat("log"));
    await world.wait(11 * MINUTE);
    expect(ann.host.interface.receivedBytes).toBeLessThan(MB);
    expect(ann.files.status()).toMatchObject({ backfills: [], cache: { usedBytes: expect.toSatisfy((n) => n < MB) } });
  });

scenario("once the change is sent, the file gives way in a full cache", async (world) => {
  const [ann] = await team(world, { cacheBytes: 6 * MB });
  await ann.files.appendFile("log", LINE);
  await ann.files.sync();
  await ann.files.writeFile("other", noise(4 * MB, 2));
  expect(ann.files.status().backfills).toEqual([]);
  await ann.files.sync();
  expect(await reads(ann, APPENDED)).toBe(true);
});

scenario("a rescue saves what was written, and says that the rest is missing", async (world) => {
  const [ann] = await team(world);
  await appendAndLoseLink(world, ann);
  await ann.stop("kill");
  const { rescued, problems, faults } = await inspected(ann);
  expect(rescued["log.incomplete"]?.subarray(OLD.length)).toEqual(LINE);
  expect(problems).toEqual([
    expect.stringMatching(/^log was changed or copied before all of it was cached, and has zeros for bytes \d+-\d+/),
  ]);
  expect(faults).toEqual([]);
});

for (const isWhole of [false, true])
  scenario(`damage to what has come is found ${isWhole ? "after" : "before"} its end`, async (world) => {
    const [ann] = await team(world);
    await ann.files.appendFile("log", LINE);
    await (isWhole ? filled(world, ann) : world.wait(5000));
    await ann.stop("close");
    ann.host.disk.flipByte(blobsOf(ann)[0] as string, 100);
    expect((await inspected(ann)).faults).toEqual([expect.stringContaining("damaged")]);
    expect(await reads(await ann.start(), APPENDED)).toBe(true);
  });

scenario("a cache of format 1 is used as it is, and takes the new number before it has a gap", async (world) => {
  const [ann] = await team(world);
  const path = `${CACHE_DIRECTORY}/identity.json`;
  const identity = () => JSON.parse(readWholeFile(ann.host.boot().disk, path).toString());
  await goOffline(world, ann);
  await ann.files.writeFile("unsent", "kept");
  await ann.stop("close");
  await replaceFile(ann.host.boot().disk, path, Buffer.from(JSON.stringify({ ...identity(), format: 1 })));
  ann.cut(false);
  await (await ann.start()).files.sync();
  expect(await serverHas(world, "unsent", Buffer.from("kept"))).toBe(true);
  const before = identity();
  expect(before.format).toBe(1);
  await ann.files.appendFile("log", LINE);
  expect(identity()).toEqual({ ...before, format: 2 });
});

scenario("a write waits for the whole file if the server does not promise to keep it", async (world) => {
  const [ann] = await team(world);
  const renewed = vi.spyOn(Devices.prototype, "renewed").mockResolvedValue(false);
  await appendAndLoseLink(world, ann).finally(() => renewed.mockRestore());
  expect(await reads(ann, APPENDED)).toBe(true);
});

const WITHOUT: Partial<Settings>[] = [{ backfill: false }, { deltas: false }];
for (const settings of WITHOUT)
  scenario(`so it does with ${JSON.stringify(settings)}`, async (world) => {
    const [ann] = await team(world, settings);
    await appendAndLoseLink(world, ann);
    expect(await reads(ann, APPENDED)).toBe(true);
  });

scenario("a file of which an older version is cached is brought up to date instead", async (world) => {
  const [ann, bob] = await team(world, { prefetch: "off" });
  await ann.files.readFile("log");
  await bob.files.appendFile("log", LINE);
  await bob.files.sync();
  await world.wait(1000);
  expect((await cost(world, ann, () => appendAndLoseLink(world, ann))).received).toBeLessThan(100 * KB);
  expect(await reads(ann, Buffer.concat([APPENDED, LINE]))).toBe(true);
});

scenario("so is a copy of a cached file", async (world) => {
  const [ann, bob] = await team(world, { prefetch: "off" });
  await put(bob, { original: OLD });
  await world.wait(1000);
  await ann.files.readFile("original");
  expect((await cost(world, ann, () => appendAndLoseLink(world, ann))).received).toBeLessThan(100 * KB);
  expect(await reads(ann, APPENDED)).toBe(true);
});

scenario("a truncation that keeps only what is cached needs no server", async (world) => {
  const [ann] = await team(world, { prefetch: "off" });
  const file = await ann.files.open("log");
  await file.read(Buffer.alloc(2.5 * MB), 0).finally(() => file.close());
  await goOffline(world, ann);
  await ann.files.truncate("log", 2.25 * MB);
  expect(await reads(ann, OLD.subarray(0, 2.25 * MB))).toBe(true);
});

scenario("a reader of one file does not wait for the backfill of another", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { other: noise(8 * MB, 2) });
  await world.wait(1000);
  ann.host.interface.reshape("2MB/s,200ms");
  await ann.files.appendFile("other", LINE);
  await ann.files.appendFile("log", LINE);
  const [file, part] = [await ann.files.open("log"), Buffer.alloc(128 * KB)];
  const reading = async () => {
    for (let at = 0; at < OLD.length; at += part.length) await file.read(part, at);
  };
  expect((await cost(world, ann, reading)).ms).toBeLessThan(3500);
});

scenario("and has a fair share of the link beside another reader", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { other: noise(12 * MB, 2) });
  await world.wait(1000);
  ann.host.interface.reshape("1MB/s,100ms");
  const reading = ann.files.readFile("other");
  await world.wait(2000);
  await ann.files.appendFile("log", LINE);
  expect((await cost(world, ann, () => ann.files.readFile("log"))).ms).toBeLessThan(10_000);
  await reading;
});

scenario("its room counts against a small disk from the start", async (world) => {
  const [ann, bob] = await team(world);
  await put(bob, { other: noise(4 * MB, 2) });
  await world.wait(2000);
  ann.host.disk.capacityBytes = ann.host.disk.usedBytes + 7 * MB;
  await (await ann.files.open("log", "r+")).write(LINE, 0);
  expect(await outcome(ann.files.appendFile("other", LINE))).toBe("ENOSPC");
});

scenario("on a disk that others fill, it leaves room for the change to be sent, and goes on later", async (world) => {
  const [ann] = await team(world);
  const { disk } = ann.host;
  const file = await ann.files.open("log", "r+");
  await file.write(LINE, OLD.length);
  disk.capacityBytes = disk.usedBytes + MB;
  await world.wait(MINUTE);
  expect(await outcome(file.read(Buffer.alloc(2 * MB), MB))).toBe("ENOSPC");
  await file.sync();
  await ann.files.sync();
  expect(await serverHas(world, "log", APPENDED)).toBe(true);
  disk.capacityBytes += 100 * MB;
  await filled(world, ann);
  await goOffline(world, ann);
  expect(await reads(ann, APPENDED)).toBe(true);
});

scenario(
  "a change whose surroundings may no longer be read is refused with the cause, and is sent when they may",
  async (world) => {
    const [ann, bob] = await team(world);
    await appendAndLoseLink(world, ann);
    await bob.files.chmod("log", 0o200);
    await bob.files.sync();
    ann.cut(false);
    const { refused } = await ann.client.sync();
    expect(refused).toMatchObject([{ message: expect.stringMatching(/copied before all of it was cached.*mode/) }]);
    await bob.files.chmod("log", 0o644);
    await bob.files.sync();
    await ann.files.sync();
    expect(await serverHas(world, "log", APPENDED)).toBe(true);
  },
);

scenario(
  "colleagues who append in turn never wait for the file, and each part of it comes about once",
  async (world) => {
    const [ann] = await team(world);
    const cid = await world.laptop("cid", LINK);
    const lines = Array.from({ length: 12 }, (_, turn) => Buffer.from(`line ${turn}\n`));
    for (const [turn, line] of lines.entries()) {
      const laptop = turn % 2 === 0 ? ann : cid;
      expect((await cost(world, laptop, () => laptop.files.appendFile("log", line))).ms).toBeLessThan(2000);
      await laptop.files.sync();
      await world.wait(3000);
    }
    expect(await reads(ann, Buffer.concat([OLD, ...lines]))).toBe(true);
    expect(ann.host.interface.receivedBytes).toBeLessThan(1.3 * OLD.length);
    expect(ann.files.status().backfills).toEqual([]);
  },
);

scenario("many files are changed without a wait, and come one after another", async (world) => {
  const [ann, bob] = await team(world);
  const songs = Array.from({ length: 20 }, (_, index) => [`song${index}`, noise(600 * KB, index + 2)] as const);
  await put(bob, Object.fromEntries(songs));
  await world.wait(1000);
  for (const [name] of songs)
    expect((await cost(world, ann, () => ann.files.appendFile(name, LINE))).ms).toBeLessThan(1000);
  await ann.files.sync();
  await filled(world, ann);
  await goOffline(world, ann);
  for (const [name, data] of songs) expect(await ann.files.readFile(name)).toEqual(Buffer.concat([data, LINE]));
});
