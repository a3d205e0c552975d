import { expect, test } from "vitest";
import { prefixRange } from "../database.js";
import { type Disk, readWholeFile, replaceFile } from "../disk.js";
import { Simulation } from "./simulation.js";

function start(seed = 1) {
  const simulation = new Simulation(seed);
  const host = simulation.host("10.0.0.1");
  return { simulation, clock: simulation.clock, host, platform: host.boot() };
}

type World = ReturnType<typeof start>;

const read = (disk: Disk, path: string) =>
  disk.sizeOf(path) === undefined ? "none" : readWholeFile(disk, path).toString();

function put(disk: Disk, path: string, text: string) {
  const file = disk.open(path, "create");
  file.write(Buffer.from(text), 0);
  return file;
}

/** Every state that a power loss after `work` can leave. */
async function outcomes(work: (world: World) => Promise<unknown>, look: (after: World["platform"]) => string) {
  const seen = new Set<string>();
  for (let seed = 0; seed < 200; seed++) {
    const world = start(seed);
    await world.clock.run(work(world));
    world.host.powerOff();
    seen.add(look(world.host.boot()));
  }
  return [...seen].sort();
}

test("power loss keeps, drops or tears unsynced pages", async () => {
  const seen = await outcomes(
    async ({ platform: { disk } }) => {
      put(disk, "/f", "a".repeat(8192));
      await disk.sync(["/f"]);
      put(disk, "/f", "b".repeat(8192));
    },
    ({ disk }) => read(disk, "/f").replace(/(.)\1{4095}/g, "$1"),
  );
  expect(seen).toEqual(["aa", "ab", "ba", "bb"]);
});

test("a file's own sync covers neither its name nor a later write", async () => {
  const seen = await outcomes(
    async ({ platform: { disk } }) => {
      const synced = put(disk, "/f", "1").sync();
      put(disk, "/f", "2");
      await synced;
    },
    ({ disk }) => read(disk, "/f"),
  );
  expect(seen).toEqual(["1", "2", "none"]);
});

test("an unsynced rename or removal may be undone, but never in part", async () => {
  const seen = await outcomes(
    async ({ platform: { disk } }) => {
      put(disk, "/a", "A");
      put(disk, "/b", "B");
      await disk.sync(["/a", "/b"]);
      disk.rename("/a", "/b");
      disk.remove("/b");
    },
    ({ disk }) => `${read(disk, "/a")} ${read(disk, "/b")}`,
  );
  expect(seen).toEqual(["A B", "none A", "none none"]);
});

test("a replaced file survives power loss", async () => {
  const seen = await outcomes(
    async ({ platform: { disk } }) => {
      await replaceFile(disk, "/f", Buffer.from("old"));
      await replaceFile(disk, "/f", Buffer.from("new"));
    },
    ({ disk }) => `${disk.list("/")} ${read(disk, "/f")}`,
  );
  expect(seen).toEqual(["f new"]);
});

test("power loss drops the latest of a database's unsynced writes", async () => {
  const seen = await outcomes(
    async ({ platform }) => {
      const database = platform.openDatabase("/db");
      const write = (text: string) => database.write([[`k${text}`, Buffer.from(text)]]);
      write("1");
      const synced = database.sync();
      write("2");
      await synced;
      write("3");
    },
    (after) =>
      `${after
        .openDatabase("/db")
        .scan(prefixRange("k"))
        .map(([, value]) => value)}`,
  );
  expect(seen).toEqual(["1", "1,2", "1,2,3"]);
});

test("a killed process stops, and leaves its writes, its lock and its port", async () => {
  const { clock, host, platform } = start();
  const events: string[] = [];
  const file = put(platform.disk, "/f", "kept");
  platform.disk.lock("/lock");
  await clock.run(platform.network.bind({ host: "10.0.0.1", port: 7 }));
  platform.clock.after(5, () => events.push("timer"));
  void file.sync().then(() => events.push("sync"));
  host.kill();
  await clock.advance(100);
  expect(events).toEqual([]);
  expect(() => file.write(Buffer.from("x"), 0)).toThrow(/killed/);
  const next = host.boot();
  expect(read(next.disk, "/f")).toBe("kept");
  expect(next.disk.lock("/lock")).toBeDefined();
  expect((await clock.run(next.network.bind({ host: "10.0.0.1", port: 7 }))).address.port).toBe(7);
});

test("a sleeping host loses datagrams, and its timers wait", async () => {
  const { simulation, clock, host, platform } = start();
  const socket = await clock.run(platform.network.bind({ host: "10.0.0.1", port: 7 }));
  const peer = await clock.run(simulation.host("10.0.0.2").boot().network.bind({ host: "10.0.0.2", port: 7 }));
  const events: string[] = [];
  socket.onDatagram((datagram) => events.push(datagram.toString()));
  platform.clock.after(10, () => events.push("timer"));
  host.sleep(1000);
  peer.send(Buffer.from("lost"), socket.address);
  await clock.advance(999);
  expect(events).toEqual([]);
  await clock.advance(2);
  peer.send(Buffer.from("heard"), socket.address);
  await clock.advance(100);
  expect(events).toEqual(["timer", "heard"]);
});

test("a full disk refuses growth until a file is removed and closed", () => {
  const { host, platform } = start();
  const database = platform.openDatabase("/db");
  host.disk.capacityBytes = 8192;
  const file = put(platform.disk, "/f", "a".repeat(8192));
  expect(() => file.write(Buffer.from("b"), 8192)).toThrow(/ENOSPC/);
  platform.disk.remove("/f");
  expect(() => database.write([["k", Buffer.from("v")]])).toThrow(/ENOSPC/);
  expect(database.get("k")).toBeUndefined();
  file.close();
  expect(platform.disk.space("/").freeBytes).toBe(8192);
});

test("a stored byte can be flipped", () => {
  const { host, platform } = start();
  put(platform.disk, "/f", "\0\0");
  host.disk.flipByte(host.disk.paths()[0]!, 1);
  expect([...readWholeFile(platform.disk, "/f")]).toEqual([0, 255]);
});

test("pages of zeros, and pages that were written together, change one at a time", () => {
  const { host, platform } = start();
  const data = Buffer.alloc(4 * 4096).fill(7, 2 * 4096);
  const expected = Buffer.from(data);
  const [file, other] = ["/a", "/b"].map((path) => platform.disk.open(path, "create"));
  file!.write(data, 0);
  other!.write(data, 0);
  data.fill(9);
  file!.write(Buffer.from([1]), 5);
  host.disk.flipByte("/a", 4096);
  file!.truncate(2 * 4096 + 1);
  expect(readWholeFile(platform.disk, "/b").equals(expected)).toBe(true);
  const changed = Object.assign(expected.subarray(0, 2 * 4096 + 1), { 5: 1, 4096: 0xff });
  expect(readWholeFile(platform.disk, "/a").equals(changed)).toBe(true);
  host.kill();
  host.disk.erase();
  expect(host.disk.paths()).toEqual([]);
});
