import { expect } from "vitest";
import { checkCache, rescueCache, startClient } from "../../src/cachemgr/index.js";
import { CACHE_DIRECTORY, DATA_DIRECTORY, type Laptop, type World } from "../../src/lab/world.js";
import { readWholeFile, replaceFile } from "../../src/platform/disk.js";
import { checkServerData, startServer } from "../../src/server/index.js";
import {
  blobsOf,
  cost,
  FAST,
  goOffline,
  KB,
  MINUTE,
  newcomer,
  noise,
  outcome,
  put,
  scenario,
  serverHas,
} from "../support/scenario.js";

const DATA = noise(200 * KB);

function flip(laptop: Laptop): void {
  expect(blobsOf(laptop)).toHaveLength(1);
  laptop.host.disk.flipByte(blobsOf(laptop)[0] as string, 1000);
}

async function withUnsentFile(world: World): Promise<Laptop> {
  const ann = await world.laptop("ann", FAST);
  await ann.files.mkdir("d");
  await goOffline(world, ann);
  await ann.files.writeFile("d/file", DATA);
  // Until the session has ended, an upload may hold the bytes in memory.
  await world.wait(2 * MINUTE);
  return ann;
}

async function rescued(laptop: Laptop) {
  const files: Record<string, string | undefined> = {};
  const { problems } = await rescueCache(laptop.host.boot(), CACHE_DIRECTORY, ({ path, size, target, read }) => {
    const data = Buffer.alloc(size);
    read(data, 0);
    files[path.join("/")] = target ?? data.toString("latin1");
  });
  return { files, problems };
}

scenario("a damaged cached file is found by the check, and fetched again", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { file: DATA });
  await ann.stop("close");
  expect(await checkCache(ann.host.boot(), CACHE_DIRECTORY)).toMatchObject({
    checked: { cachedFiles: 1 },
    problems: [],
  });
  flip(ann);
  expect((await checkCache(ann.host.boot(), CACHE_DIRECTORY)).problems).toEqual([
    expect.stringContaining("copy of file"),
  ]);
  await ann.start();
  expect((await ann.files.readFile("file")).equals(DATA)).toBe(true);
});

for (const [edits, count] of [
  ["an append", 1],
  ["an append that is then rewritten", 2],
] as const)
  scenario(`${edits} to a damaged cached file commits the right bytes`, async (world) => {
    const ann = await world.laptop("ann", FAST);
    await put(ann, { file: DATA });
    await ann.restart("close");
    flip(ann);
    const file = await ann.files.open("file", "r+");
    for (let write = 0; write < count; write++) await file.write("tail", DATA.length);
    await file.close();
    await ann.files.sync();
    const read = await (await newcomer(world)).files.readFile("file");
    expect(read.equals(Buffer.concat([DATA, Buffer.from("tail")]))).toBe(true);
  });

for (const restarts of [true, false])
  scenario(
    `a damaged unsent file is named and never sent, ${restarts ? "after" : "without"} a restart`,
    async (world) => {
      const ann = await withUnsentFile(world);
      if (restarts) await ann.restart("close");
      flip(ann);
      await ann.files.writeFile("d/other", "fine");
      ann.cut(false);
      await expect(ann.files.sync()).rejects.toThrow("d/file (EIO)");
      expect(await outcome(ann.files.readFile("d/file"))).toBe("EIO");
      expect(await (await newcomer(world)).files.readdir("d")).toEqual(["other"]);
    },
  );

scenario("a damaged chunk on the server gives EIO, and the check finds it", async (world) => {
  await put(await world.laptop("ann"), { file: DATA });
  await world.stopServer("close");
  const { disk } = world.serverHost;
  disk.flipByte(disk.paths(DATA_DIRECTORY).find((path) => path.endsWith(".pack")) as string, 50 * KB);
  expect((await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).problems).not.toEqual([]);
  await world.startServer();
  expect(await outcome((await newcomer(world)).files.readFile("file"))).toBe("EIO");
});

/** Ann has written it and still has it cached. */
async function damagedOnServer(world: World, data: Buffer, isChecked = false): Promise<Laptop> {
  const ann = await world.laptop("ann", "1MB/s,50ms");
  await put(ann, { file: data });
  await world.stopServer("close");
  const { disk } = world.serverHost;
  disk.flipByte(disk.paths(DATA_DIRECTORY).find((path) => path.endsWith(".pack")) as string, data.length / 2);
  if (isChecked) await checkServerData(world.serverHost.boot(), DATA_DIRECTORY);
  await world.startServer();
  await world.wait(MINUTE);
  return ann;
}

for (const size of [16, 48, 3000])
  for (const [how, save] of Object.entries({
    "by its writer": async (_world, ann, data) => put(ann, { file: data }),
    "under another name": async (_world, ann, data) => {
      await ann.files.readFile("file");
      await put(ann, { copy: data });
    },
    "by a client that has not read it": async (world, _ann, data) =>
      put(await world.laptop("bob", "1MB/s,50ms"), { file: data }),
  }))
    scenario(`${size} KB that have rotted on the server are repaired by a save ${how}`, async (world) => {
      const data = noise(size * KB);
      await save(world, await damagedOnServer(world, data), data);
      expect(await serverHas(world, "file", data)).toBe(true);
    });

scenario("once the check has found damage, even an append repairs it from the cache", async (world) => {
  const data = noise(6000 * KB);
  const ann = await damagedOnServer(world, data, true);
  await ann.files.appendFile("file", "tail");
  await ann.files.sync();
  expect(await serverHas(world, "file", Buffer.concat([data, Buffer.from("tail")]))).toBe(true);
});

scenario("the check lifts its mark from a chunk that is sound again", async (world) => {
  const data = noise(3000 * KB);
  await put(await world.laptop("ann"), { file: data });
  await world.stopServer("close");
  const { disk } = world.serverHost;
  for (const isSound of [false, true]) {
    disk.flipByte(disk.paths(DATA_DIRECTORY).find((path) => path.endsWith(".pack")) as string, 1500 * KB);
    expect((await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).problems.length === 0).toBe(isSound);
  }
  await world.startServer();
  const bob = await world.laptop("bob", "1MB/s,50ms");
  expect((await cost(world, bob, () => put(bob, { file: data }))).sent).toBeLessThan(10 * KB);
});

scenario("rescue copies out the last unsent version of each file, under its last name", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { "d/sent": "sent", "d/edited": "old" });
  await goOffline(world, ann);
  await ann.files.appendFile("d/edited", " and new");
  for (const text of ["first", "second"]) await ann.files.writeFile("d/draft", text);
  await ann.files.rename("d/draft", "final");
  await ann.files.writeFile("deleted", "deleted");
  await ann.files.unlink("deleted");
  await ann.files.symlink("final", "link");
  await ann.stop("kill");
  const expected = { files: { "d/edited": "old and new", final: "second", link: "final" }, problems: [] };
  expect([await rescued(ann), await rescued(ann)]).toEqual([expected, expected]);
});

scenario("rescue and the check both name a damaged unsent file", async (world) => {
  const ann = await withUnsentFile(world);
  await ann.stop("close");
  flip(ann);
  const problems = [expect.stringContaining("d/file")];
  const found = await rescued(ann);
  expect([Object.keys(found.files), found.problems]).toEqual([["d/file.damaged"], problems]);
  expect(
    [...Buffer.from(found.files["d/file.damaged"] ?? "", "latin1")].filter((byte, at) => byte === DATA[at]),
  ).toHaveLength(DATA.length - 1);
  expect((await checkCache(ann.host.boot(), CACHE_DIRECTORY)).problems).toEqual(problems);
});

scenario("a cache is refused if it is in use, or belongs to another server", async (world) => {
  const ann = await withUnsentFile(world);
  const listen = { host: "10.0.0.2", port: 7600 };
  const other = await startServer(world.simulation.host(listen.host).boot(), { dataDirectory: "/data", listen });
  const options = { settings: ann.settings, cacheDirectory: CACHE_DIRECTORY, deviceName: "ann", uid: 0, gid: 0 };
  await expect(startClient(ann.host.boot(), { ...options, invitation: ann.invitation })).rejects.toThrow("in use");
  await ann.stop("close");
  ann.cut(false);
  const invitation = await other.invite("ann");
  await expect(startClient(ann.host.boot(), { ...options, invitation })).rejects.toThrow("another server");
  expect(Object.keys((await rescued(ann)).files)).toEqual(["d/file"]);
});

scenario("a cache of a newer format is refused, untouched", async (world) => {
  const ann = await withUnsentFile(world);
  await ann.stop("kill");
  const { disk } = ann.host.boot();
  const path = `${CACHE_DIRECTORY}/identity.json`;
  const identity = JSON.parse(readWholeFile(disk, path).toString());
  await replaceFile(disk, path, Buffer.from(JSON.stringify({ ...identity, format: identity.format + 1 })));
  const snapshot = () => ann.host.disk.paths().map((file) => [file, readWholeFile(disk, file).toString("latin1")]);
  const before = snapshot();
  await expect(ann.start()).rejects.toThrow("upgrade MFS");
  await expect(checkCache(ann.host.boot(), CACHE_DIRECTORY)).rejects.toThrow("upgrade MFS");
  expect(snapshot()).toEqual(before);
});

scenario("rescue needs no key, and keeps an empty directory", async (world) => {
  const ann = await withUnsentFile(world);
  await ann.files.mkdir("empty");
  await ann.stop("kill");
  await replaceFile(ann.host.boot().disk, `${CACHE_DIRECTORY}/identity.json`, Buffer.alloc(0));
  await expect(ann.start()).rejects.toThrow("mfs rescue");
  expect(await rescued(ann)).toEqual({
    files: { "d/file": DATA.toString("latin1"), empty: "" },
    problems: [expect.stringContaining("identity.json is damaged")],
  });
});

scenario("a cache that has lost its database says so, and keeps its contents", async (world) => {
  const ann = await withUnsentFile(world);
  await ann.stop("close");
  const database = ann.host.boot().openDatabase(`${CACHE_DIRECTORY}/cache.db`);
  database.write(database.scan({ from: "\u0001", to: "\u00ff" }).map(([key]) => [key, undefined]));
  database.close();
  for (let attempt = 0; attempt < 2; attempt++) await expect(ann.start()).rejects.toThrow("lost its records");
  expect((await rescued(ann)).problems).toEqual([expect.stringContaining("lost its records")]);
  expect(blobsOf(ann)).toHaveLength(1);
});

for (const when of ["between two runs", "in the middle of a run"])
  scenario(`a server put back from a copy made ${when} refuses the caches that saw more`, async (world) => {
    const [ann, bob, eve] = [
      await world.laptop("ann", FAST),
      await world.laptop("bob", FAST),
      await world.laptop("eve", FAST),
    ];
    await put(ann, { old: "old" });
    await eve.stop("close");
    const everything = { from: "\u0001", to: "\u00ff" };
    const openData = () => world.serverHost.boot().openDatabase(`${DATA_DIRECTORY}/meta.db`);
    const copy = openData().scan(everything);
    if (when === "between two runs") {
      await world.stopServer("close");
      await world.startServer();
    }
    await put(ann, { later: "later" });
    expect(await bob.files.readFile("later", "utf8")).toBe("later");

    await world.stopServer("close");
    const database = openData();
    database.write([...database.scan(everything).map(([key]) => [key, undefined] as const), ...copy]);
    await world.startServer();
    await put(await world.laptop("dan", FAST), { a: "a", b: "b", c: "c" });
    await world.wait(MINUTE);
    for (const { files } of [ann, bob]) {
      expect(files.status().link.problem).toContain("older copy");
      expect(await files.readFile("later", "utf8")).toBe("later");
    }
    await eve.start();
    expect(await eve.files.readdir("/")).toEqual(["a", "b", "c", "old"]);
  });

scenario("changes that recovery has to drop are reported", async (world) => {
  const ann = await world.laptop("ann", FAST);
  ann.cut();
  await ann.files.writeFile("file", DATA);
  await ann.stop("kill");
  flip(ann);
  expect((await checkCache(ann.host.boot(), CACHE_DIRECTORY)).problems).toEqual([
    expect.stringContaining("last seconds"),
  ]);
  await ann.start();
  expect(ann.host.logs.map(({ message }) => message)).toContainEqual(expect.stringContaining("are dropped"));
});

scenario("a server whose secret key is damaged says so, and does not start", async (world) => {
  await world.stopServer("close");
  world.serverHost.disk.flipByte(`${DATA_DIRECTORY}/key`, 40);
  await expect(world.startServer()).rejects.toThrow("restore it from a backup");
});
