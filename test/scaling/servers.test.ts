import { expect } from "vitest";
import { SeededRandom } from "../../src/platform/simulated/seeded-random.js";
import { cost, KB, MB, MINUTE, noise, outcome, put, tree, until, wholeFile } from "../support/scenario.js";
import { withFleet } from "./fleet.js";

/** Writes files until it is told to stop, and gives what it wrote. */
function keepWriting(fleet, laptop, directory, limit = 150) {
  const written = {};
  let isWanted = true;
  const running = (async () => {
    for (let index = 0; isWanted; index++) {
      const [path, data] = [
        `${directory}/${laptop.name}-${index % limit}`,
        noise(index % 10 === 0 ? 200 * KB : KB, index),
      ];
      await laptop.files.writeFile(`${path}.new`, data);
      await laptop.files.rename(`${path}.new`, path);
      written[path] = data.toString("latin1");
      await fleet.wait(200);
    }
  })();
  return async () => {
    isWanted = false;
    await running;
    await laptop.files.sync();
    return written;
  };
}

async function expectOnServers(fleet, written, via) {
  const reader = await fleet.laptop(`reader${fleet.laptops.length}`, via);
  const found = await tree(reader, "v/");
  expect(Object.keys(found).sort()).toEqual(Object.keys(written).sort());
  expect(Object.keys(written).filter((path) => found[path] !== written[path])).toEqual([]);
  expect(await reader.client.conflicts()).toEqual([]);
}

withFleet(
  "one invitation reaches every server, and a change of rights too",
  async ({ fleet, b, c, ann, bob, admin }) => {
    await put(ann, { "v/file": "in v", top: "in the root" });
    expect(await tree(bob)).toEqual({ "v/file": "in v", top: "in the root" });
    expect((await admin.volumes.list()).servers).toEqual(fleet.members.map(({ name }) => name));
    await admin.people.changeTeam({ team: "staff", how: "create", members: ["bob"] });
    await admin.access.set({ path: "v", who: "staff", rights: "read", only: true });
    expect(await outcome(bob.files.readFile("v/file"))).toBe("ok");
    await admin.people.revoke({ device: "bob" });
    await fleet.wait(1100);
    for (const { server } of [b, c])
      expect((await server.status()).clients.find(({ user }) => user === "bob")).not.toHaveProperty("address");
  },
);

withFleet(
  "a volume moves while it is written and locked, with no error in any program",
  async ({ fleet, a, b, c, ann, bob, admin }) => {
    await put(ann, { "v/locked": "x" });
    const [held, wanted] = [await ann.files.open("v/locked"), await bob.files.open("v/locked")];
    await held.handle.lock(wholeFile("write"), false);
    const stop = keepWriting(fleet, bob, "v");
    for (const target of [a, b, c, a]) {
      await fleet.wait(1500);
      const { ms } = await cost(fleet, ann, () => admin.volumes.move({ name: "v", server: target.name }));
      expect([await fleet.ownerOf(ann, "v"), ms < 2500]).toEqual([target, true]);
      expect(await outcome(wanted.handle.lock(wholeFile("write"), false))).toBe("EAGAIN");
      await bob.files.writeFile("v/latest", target.name);
      await fleet.wait(600);
      expect(await ann.files.readFile("v/latest", "utf8")).toBe(target.name);
    }
    await expectOnServers(fleet, { ...(await stop()), "v/locked": "x", "v/latest": a.name });
  },
);

withFleet(
  "a dead server's volumes are served again within 15 s, and idle clients hear of it",
  async ({ fleet, c, ann, bob }) => {
    await put(ann, { "v/cached": "old", "v/cold": "cold" });
    const idler = await fleet.laptop("idler");
    await idler.files.readFile("v/cached");
    const stop = keepWriting(fleet, ann, "v");
    await bob.files.stat("v");
    await fleet.wait(1234);
    c.host.kill();
    expect((await cost(fleet, bob, () => bob.files.readFile("v/cold"))).ms).toBeLessThan(15_000);
    await put(bob, { "v/cached": "new" });
    await fleet.wait(100);
    expect(await idler.files.readFile("v/cached", "utf8")).toBe("new");
    await expectOnServers(fleet, { ...(await stop()), "v/cached": "new", "v/cold": "cold" });
  },
);

withFleet("a client starts although the server of its invitation is gone for good", async ({ fleet, a, b, ann }) => {
  await put(ann, { "v/file": "first" });
  a.host.kill();
  await ann.files.writeFile("v/file", "second");
  await ann.restart("kill");
  await put(ann, { top: "in the root" });
  await expectOnServers(fleet, { "v/file": "second" }, b);
});

withFleet("a server that stops hands its volumes on at once", async ({ fleet, c, ann }) => {
  await put(ann, { "v/file": "first" });
  await c.server.close();
  expect((await cost(fleet, ann, () => put(ann, { "v/file": "second" }))).ms).toBeLessThan(1500);
});

for (const pausedAfterMs of [0.3, 11, 12, 13, 14, 15, 17]) {
  withFleet(
    `a server paused ${pausedAfterMs} ms into a save commits nothing stale when it returns`,
    async ({ fleet, c, ann, bob }) => {
      await put(ann, { "v/file": "first" });
      await fleet.wait(1000);
      await ann.files.writeFile("v/file", "second");
      await fleet.wait(pausedAfterMs);
      c.host.sleep(30_000);
      await ann.files.sync();
      await put(bob, { "v/file": `after ${await bob.files.readFile("v/file", "utf8")}`, "v/other": "other" });
      await fleet.wait(30_000);
      expect((await ann.client.admin.volumes.list()).servers).toContain(c.name);
      await expectOnServers(fleet, { "v/file": "after second", "v/other": "other" }, c);
    },
  );
}

withFleet("a server cut off from the database stops serving before another starts", async ({ fleet, c, ann, bob }) => {
  await put(ann, { "v/file": "old" });
  await bob.files.readFile("v/file");
  c.lost.add("meta");
  await put(ann, { "v/file": "new" });
  expect([await bob.files.readFile("v/file", "utf8"), (await fleet.ownerOf(ann, "v")) === c]).toEqual(["new", false]);
});

for (const store of ["meta", "packs"]) {
  withFleet(
    `while the ${store} store is down nothing is acknowledged or refused, and no volume moves`,
    async ({ fleet, c, ann }) => {
      await put(ann, { "v/cached": "cached" });
      for (const member of fleet.members) member.lost.add(store);
      const stop = keepWriting(fleet, ann, "v", 1000);
      await fleet.wait(MINUTE);
      expect(await ann.files.readFile("v/cached", "utf8")).toBe("cached");
      const { unsent, refused } = ann.files.status();
      expect([unsent.bytes > MB, refused]).toEqual([true, []]);
      expect(ann.host.logs.filter(({ level }) => level === "warn").length).toBeLessThan(12);
      for (const member of fleet.members) member.lost.clear();
      await expectOnServers(fleet, { ...(await stop()), "v/cached": "cached" });
      expect(await fleet.ownerOf(ann, "v")).toBe(c);
    },
  );
}

withFleet(
  "a commit whose answer is lost takes effect once, and its readers hear of it",
  async ({ fleet, c, ann, bob }) => {
    await put(ann, { "v/a": "text" });
    await tree(bob);
    c.dropsReply = true;
    await ann.files.rename("v/a", "v/b");
    await ann.files.sync();
    expect([c.dropsReply, await tree(bob)]).toEqual([false, { "v/b": "text" }]);
    await expectOnServers(fleet, { "v/b": "text" });
  },
);

withFleet(
  "any server serves a snapshot or a release, also while the volume has none",
  async ({ fleet, c, ann, bob, admin }) => {
    await put(ann, { "v/file": "released" });
    await admin.snapshots.create({ path: "v", name: "one" });
    await admin.volumes.release({ path: "v", snapshot: "one", to: "tools" });
    await put(ann, { "v/file": "later" });
    c.host.kill();
    const { ms } = await cost(fleet, bob, async () =>
      expect(await tree(bob, "tools/")).toEqual({ "tools/file": "released" }),
    );
    expect(ms).toBeLessThan(3000);
  },
);

for (let seed = 1; seed <= Number(process.env.MFS_FLEET_SEEDS ?? 2); seed++) {
  withFleet(
    `nothing is lost or reclaimed through random moves, deaths, pauses and outages, seed ${seed}`,
    async ({ fleet, ann, bob, admin }) => {
      const random = new SeededRandom(seed);
      const pick = (items) => items[Math.floor(random.fraction() * items.length)];
      await admin.volumes.create({ name: "w", path: "v/w" });
      await Promise.all([tree(ann), tree(bob)]);
      const stops = [keepWriting(fleet, ann, "v", 20), keepWriting(fleet, bob, "v/w", 20)];
      for (let step = 0; step < 6; step++) {
        const member = pick(fleet.members);
        const ms = random.fraction() * 25_000;
        await pick([
          () => outcome(admin.volumes.move({ name: pick(["root", "v", "w"]), server: member.name })),
          async () => {
            member.host.kill();
            await fleet.wait(ms);
            await member.start();
          },
          () => {
            member.host.sleep(ms);
            return fleet.wait(ms);
          },
          async () => {
            const [store, victims] = [pick(["meta", "packs"]), pick([[member], fleet.members])];
            for (const victim of victims) victim.lost.add(store);
            await fleet.wait(ms);
            for (const victim of victims) victim.lost.clear();
          },
          () => {
            member.dropsReply = true;
            return fleet.wait(ms / 5);
          },
        ])();
        await fleet.wait(random.fraction() * 3000);
      }
      const written = Object.assign({}, ...(await Promise.all(stops.map((stop) => stop()))));
      for (const member of fleet.members) member.dropsReply = false;
      const packs = () =>
        fleet.storage.disk.paths("/packs").reduce((sum, path) => sum + fleet.storage.boot().disk.sizeOf(path), 0);
      await until(fleet, () => ann.files.status().link.state === "connected");
      await fleet.wait(14 * MINUTE);
      expect(packs()).toBeLessThan(3 * MB);
      await expectOnServers(fleet, written);
    },
    seed,
  );
}
