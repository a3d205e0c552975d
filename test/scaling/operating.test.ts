import { expect, test } from "vitest";
import { Registry } from "../../src/server/registry/registry.js";
import { IDENTITY } from "../../src/server/registry/tables.js";
import { writeSettings } from "../../src/server/shared-stores.js";
import { readHeartbeats } from "../../src/server/volumes/heartbeats.js";
import { cost, MB, MINUTE, noise, outcome, put } from "../support/scenario.js";
import { Fleet, Member, withFleet } from "./fleet.js";

withFleet("a volume does not move to a server that has just died", async ({ fleet, b, c, ann, admin }) => {
  b.host.kill();
  const moving = admin.volumes.move({ name: "v", server: b.name }).catch((error) => error.message);
  await fleet.wait(1000);
  expect((await cost(fleet, ann, () => put(ann, { "v/file": "text" }))).ms).toBeLessThan(500);
  expect(await moving).toMatch(/has fallen silent, so v stays/);
  expect(await fleet.ownerOf(ann, "v")).toBe(c);
});

withFleet(
  "of two moves at once, the one that comes too late is made after the other",
  async ({ fleet, a, b, ann, bob }) => {
    await Promise.all([ann, bob].map(({ files }) => files.readdir("v")));
    const move = (laptop, { name }) => outcome(laptop.client.admin.volumes.move({ name: "v", server: name }));
    const outcomes = await Promise.all([move(ann, a), move(bob, b)]);
    expect(outcomes).toEqual(["ok", "ok"]);
    expect([a, b]).toContain(await fleet.ownerOf(ann, "v"));
  },
);

withFleet("a server's name is refused while it runs, and passes on when it has died", async ({ fleet, c, ann }) => {
  const twin = new Member(fleet, 7);
  const options = { advertise: () => c.server.address };
  await expect(twin.start(options)).rejects.toThrow(/another server is running as 10.0.0.3:7600/);
  expect(await fleet.ownerOf(ann, "v")).toBe(c);
  c.host.kill();
  await c.start();
  await put(ann, { "v/file": "text" });
});

withFleet("servers that are gone leave no heartbeat, and an idle one knows its disk", async ({ fleet, a, b, c }) => {
  expect((await b.server.status()).disk.freeBytes).toBeGreaterThan(0);
  await b.server.close();
  c.host.kill();
  await fleet.wait(10_000);
  expect([...(await readHeartbeats(fleet.meta)).keys()]).toEqual([a.name]);
});

withFleet("a client that no reset reaches finds the last of three servers", async ({ fleet, a, c, admin }) => {
  await admin.volumes.move({ name: "root", server: c.name });
  const laptop = await fleet.laptop("carol", c);
  await put(laptop, { "v/file": "first" });
  for (const { host } of [a, c]) host.kill();
  // A datagram to a host that sleeps is lost.
  laptop.host.sleep(20_000);
  await fleet.wait(20_000);
  expect((await cost(fleet, laptop, () => put(laptop, { "v/file": "second" }))).ms).toBeLessThan(8000);
});

withFleet("a volume that is asked for opens ahead of many others", async ({ fleet, a, b, c, ann, admin }) => {
  await b.server.close();
  await Promise.all(Array.from({ length: 400 }, (_, n) => admin.volumes.create({ name: `m${n}`, server: c.name })));
  await admin.volumes.create({ name: "last", path: "last", server: c.name });
  await put(ann, { "last/file": "first" });
  a.tripMs = 100;
  await c.server.close();
  // All of them take 25 turns of over 400 ms.
  expect((await cost(fleet, ann, () => put(ann, { "last/file": "second" }))).ms).toBeLessThan(6000);

  a.tripMs = 1;
  await fleet.wait(MINUTE / 2);
  // Nor do they all reclaim at one moment.
  for (let second = 0; second < 60; second++) {
    a.trips = 0;
    await fleet.wait(1000);
    expect(a.trips).toBeLessThan(400);
  }
});

withFleet("trips to the database grow with batches and parts, not files and chunks", async ({ c, ann }) => {
  const tripsFor = async (work) => {
    c.trips = 0;
    await work();
    await ann.files.sync();
    return c.trips;
  };
  const names = Array.from({ length: 100 }, (_, index) => `v/${index}`);
  const write = (text) => put(ann, Object.fromEntries(names.map((name) => [name, text + name])));
  expect(await tripsFor(() => write("first"))).toBeLessThan(100);
  expect(await tripsFor(() => write("second"))).toBeLessThan(100);
  expect(await tripsFor(() => Promise.all(names.map((name) => ann.files.unlink(name))))).toBeLessThan(100);
  expect(await tripsFor(() => put(ann, { "v/large": noise(4 * MB, 1) }))).toBeLessThan(300);
});

test("a migration that was cut off after its folder had switched is completed by that folder's server alone", () =>
  new Fleet(1).run(1, async (fleet) => {
    const [first] = fleet.members;
    await first.server.close();
    const registry = await Registry.load(fleet.meta);
    const identity = registry.get(IDENTITY, "");
    await registry.change((edit) => edit.put(IDENTITY, "", { ...identity, isIncomplete: true, awaits: "first" }));
    const settings = { meta: "", chunks: "", server: "first", dataId: identity.dataId.toString("hex") };
    await writeSettings(first.host.boot().disk, "/data", settings);
    const second = new Member(fleet, 1);
    fleet.members.push(second);
    await expect(second.start()).rejects.toThrow(/unfinished copy/);
    await first.start();
    await second.start();
  }));

withFleet(
  "an empty volume that is saved to as it is removed is kept, unattached",
  async ({ fleet, ann, bob, admin }) => {
    await bob.files.readdir("v");
    await fleet.wait(2000);
    bob.cut();
    await bob.files.writeFile("v/work", "the only copy");
    await admin.volumes.remove({ name: "v" });
    bob.cut(false);
    expect(await bob.client.sync()).toEqual({ refused: [] });
    await fleet.wait(10_000);
    await admin.volumes.attach({ name: "v", path: "again" });
    expect(await ann.files.readFile("again/work", "utf8")).toBe("the only copy");
  },
);
