import { expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import {
  colleagues,
  cost,
  FAST,
  goOffline,
  MB,
  MINUTE,
  newcomer,
  noise,
  outcome,
  put,
  SLOW,
  scenario,
  TRIP_MS,
  textOf,
  tree,
  wholeFile,
} from "../support/scenario.js";

const [READ, WRITE, UNLOCK] = [wholeFile("read"), wholeFile("write"), wholeFile("unlock")];

async function bothOpen(world: World, link = FAST) {
  const [ann, bob] = await colleagues(world, { db: "0" }, link);
  return { ann, bob, hers: await ann.files.open("db", "r+"), his: await bob.files.open("db", "r+") };
}

for (const space of ["fcntl", "flock"] as const)
  scenario(`${space} locks hold between clients, and end with their descriptor`, async (world) => {
    const { hers, his } = await bothOpen(world);
    await hers.handle.lock({ ...READ, space }, false);
    await his.handle.lock({ ...READ, space }, false);
    expect(await outcome(his.handle.lock({ ...WRITE, space }, false))).toBe("EAGAIN");
    expect(await his.handle.testLock({ ...WRITE, space })).toMatchObject({ type: "read", pid: 0 });
    await hers.close();
    await world.wait(2 * TRIP_MS);
    expect(await outcome(his.handle.lock({ ...WRITE, space }, false))).toBe("ok");
  });

scenario("ranges that do not overlap do not collide", async (world) => {
  const { hers, his } = await bothOpen(world);
  await hers.handle.lock({ ...WRITE, end: 9 }, false);
  expect(await outcome(his.handle.lock({ ...WRITE, start: 9 }, false))).toBe("EAGAIN");
  expect(await outcome(his.handle.lock({ ...WRITE, start: 10 }, false))).toBe("ok");
});

scenario("a lock brings its holder's writes to the next holder, past a backlog", async (world) => {
  const { ann, hers, his } = await bothOpen(world, SLOW);
  await ann.files.writeFile("backlog", noise(2 * MB));
  await Promise.all(
    [hers, his].map(async (file) => {
      for (let round = 0; round < 15; round++) {
        await file.handle.lock(WRITE, true);
        await file.write(String(Number(await textOf(file)) + 1), 0);
        await file.handle.lock(UNLOCK, false);
      }
    }),
  );
  await ann.files.sync();
  expect([await (await newcomer(world)).files.readFile("db", "utf8"), await ann.client.conflicts()]).toEqual([
    "30",
    [],
  ]);
});

scenario("a file that a colleague has removed can still be locked and read", async (world) => {
  const { ann, his } = await bothOpen(world);
  await ann.files.unlink("db");
  await world.wait(1000);
  expect([await outcome(his.handle.lock(WRITE, false)), await textOf(his)]).toEqual(["ok", "0"]);
});

scenario("a lock is kept while its holder lives, and waited for until a dead holder's lease ends", async (world) => {
  const { ann, bob, hers, his } = await bothOpen(world);
  await hers.handle.lock(WRITE, false);
  world.simulation.clock.after(5 * MINUTE, () => ann.host.kill());
  const { ms } = await cost(world, bob, () => his.handle.lock(WRITE, true));
  expect(ms).toBeGreaterThan(5 * MINUTE + 35_000);
  expect(ms).toBeLessThan(5 * MINUTE + 70_000);
});

for (const link of [FAST, "1MB/s,120ms", "1MB/s,400ms"])
  for (const how of ["kill", "close"] as const)
    scenario(
      `a lock held over ${link} outlives a server's ${how}, although another client waits for it`,
      async (world) => {
        const { hers, his } = await bothOpen(world, link);
        await hers.handle.lock(WRITE, false);
        const waiting = outcome(his.handle.lock(WRITE, true));
        await world.wait(1000);
        await world.stopServer(how);
        await world.startServer();
        expect(await Promise.race([waiting, world.wait(30_000)])).toBeUndefined();
        await hers.handle.lock(UNLOCK, false);
        expect(await waiting).toBe("ok");
      },
    );

scenario("a save that commits just after a restart does not give its writer a colleague's lock", async (world) => {
  const { bob, hers, his } = await bothOpen(world, "1MB/s,400ms");
  await hers.handle.lock(WRITE, false);
  await world.stopServer("close");
  await bob.files.writeFile("db", "1");
  await world.startServer();
  await bob.files.sync();
  expect(await outcome(his.handle.lock(WRITE, false))).toBe("EAGAIN");
});

scenario("a short gap in the link does not give a waiter the lock that it knows another to hold", async (world) => {
  const { bob, hers, his } = await bothOpen(world);
  await hers.handle.lock(WRITE, false);
  const waiting = outcome(his.handle.lock(WRITE, true));
  await world.wait(1000);
  bob.cut();
  world.simulation.clock.after(12_000, () => bob.cut(false));
  expect(await Promise.race([waiting, world.wait(30_000)])).toBeUndefined();
});

scenario("an interrupted wait for a lock gives EINTR, and leaves no lock behind", async (world) => {
  const { hers, his } = await bothOpen(world);
  await hers.handle.lock(WRITE, false);
  const caller = new AbortController();
  world.simulation.clock.after(1000, () => caller.abort());
  expect(await outcome(his.handle.lock(WRITE, true, caller))).toBe("EINTR");
  await hers.handle.lock(UNLOCK, false);
  await world.wait(1000);
  expect(await outcome(hers.handle.lock(WRITE, false))).toBe("ok");
});

scenario(
  "a lock on an unshared file costs no round trip, and is handed over when the file becomes shared",
  async (world) => {
    const ann = await world.laptop("ann", FAST);
    await put(ann, { db: "0" });
    const { handle } = await ann.files.open("db", "r+");
    const locking = await cost(world, ann, async () => {
      for (const request of [READ, UNLOCK, WRITE]) await handle.lock(request, false);
    });
    expect(locking).toEqual({ ms: 0, sent: 0, received: 0 });
    const his = await (await newcomer(world)).files.open("db", "r+");
    expect(await outcome(his.handle.lock(READ, false))).toBe("EAGAIN");
    await handle.lock(UNLOCK, false);
    await world.wait(2 * TRIP_MS);
    expect(await outcome(his.handle.lock(READ, false))).toBe("ok");
  },
);

scenario("offline, a lock is local, and reaches the server when the link returns", async (world) => {
  const { ann, hers, his } = await bothOpen(world);
  await goOffline(world, ann);
  await world.wait(5 * MINUTE);
  expect((await cost(world, ann, () => hers.handle.lock(WRITE, false))).ms).toBe(0);
  expect(await outcome(hers.handle.lock({ ...WRITE, owner: 2n }, false))).toBe("EAGAIN");
  ann.cut(false);
  await world.wait(10_000);
  expect(await outcome(his.handle.lock(WRITE, false))).toBe("EAGAIN");
});

const CLAIMS: Record<string, (laptop: Laptop, path: string) => Promise<void>> = {
  O_EXCL: ({ files, name }, path) => files.writeFile(path, name, { flag: "wx" }),
  mkdir: ({ files }, path) => files.mkdir(path),
};

for (const [call, claim] of Object.entries(CLAIMS)) {
  scenario(`${call} in a shared directory has one winner`, async (world) => {
    const laptops = await colleagues(world, { "d/plan": "text" });
    for (const leadMs of [0, 10, 30, 60]) {
      const path = `d/lock${leadMs}`;
      const claims = laptops.map((laptop, at) => outcome(world.wait(at * leadMs).then(() => claim(laptop, path))));
      expect((await Promise.all(claims)).sort()).toEqual(["EEXIST", "ok"]);
    }
    for (const { files } of laptops) await files.sync();
    await world.wait(200);
    expect(await tree(laptops[0])).toEqual(await tree(laptops[1]));
    expect([(await laptops[0].files.readdir("d")).length, await laptops[0].client.conflicts()]).toEqual([5, []]);
  });

  scenario(`${call} in an unshared directory does not wait, and still has one winner`, async (world) => {
    const [ann, bob] = await colleagues(world, {}, SLOW);
    await put(ann, { "d/plan": "text" });
    await ann.files.writeFile("backlog", noise(MB));
    expect((await cost(world, ann, () => claim(ann, "d/lock"))).ms).toBe(0);
    expect(await outcome(claim(bob, "d/lock"))).toBe("EEXIST");
  });
}

scenario("a lock file that is still open and empty keeps a colleague out", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "text" });
  const file = await ann.files.open("d/plan.lock", "wx");
  await world.wait(1000);
  expect(await outcome(bob.files.open("d/plan.lock", "wx"))).toBe("EEXIST");
  await file.close();
  await ann.files.unlink("d/plan.lock");
  await world.wait(2 * TRIP_MS);
  expect(await outcome(bob.files.open("d/plan.lock", "wx"))).toBe("ok");
});

const GUARDS: Record<string, (world: World, laptop: Laptop) => Promise<() => Promise<void>>> = {
  "a lock on another file": async (_, { files }) => {
    const file = await files.open("d/guard");
    await file.handle.lock({ ...WRITE, space: "flock" }, true);
    return () => file.close();
  },
  "a lock file": async (world, { files, name }) => {
    while ((await outcome(files.writeFile("d/lock", name, { flag: "wx" }))) === "EEXIST") await world.wait(30);
    return () => files.unlink("d/lock");
  },
};

for (const [guard, take] of Object.entries(GUARDS))
  scenario(`a counter that is guarded by ${guard} loses no step`, async (world) => {
    const laptops = await colleagues(world, { "d/guard": "", "d/count": "0" }, SLOW);
    await Promise.all(
      laptops.map(async (laptop) => {
        for (let round = 0; round < 10; round++) {
          const release = await take(world, laptop);
          await laptop.files.writeFile("d/count", String(Number(await laptop.files.readFile("d/count", "utf8")) + 1));
          await release();
          await world.wait(round * 20);
        }
        await laptop.files.sync();
      }),
    );
    expect(await tree(await newcomer(world))).toEqual({ "d/guard": "", "d/count": "20" });
  });

scenario(
  "a mkdir that stops waiting for a silent server, and then loses, is merged without a refusal",
  async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "shared" });
    bob.cut();
    await bob.files.mkdir("d");
    await bob.files.writeFile("d/bob", "bob");
    await put(ann, { "d/ann": "ann" });
    bob.cut(false);
    await bob.files.sync();
    expect(await tree(await newcomer(world))).toEqual({ doc: "shared", "d/ann": "ann", "d/bob": "bob" });
  },
);

const SQLITE_SHARED = { start: 2 ** 30 + 2, end: 2 ** 30 + 511 };
const SQLITE_RESERVED = { start: 2 ** 30 + 1, end: 2 ** 30 + 1 };

for (const [what, held, next] of [
  ["the whole file", {}, {}],
  ["SQLite's shared range", SQLITE_SHARED, SQLITE_RESERVED],
  ["SQLite's shared range, and then a flock,", SQLITE_SHARED, { space: "flock", owner: 1n }],
] as const)
  scenario(`a holder of ${what} is not moved onto a colleague's offline save by its next lock`, async (world) => {
    const { ann, bob, hers, his } = await bothOpen(world);
    await his.handle.lock({ ...READ, ...held }, false);
    await goOffline(world, ann);
    await hers.write("ann", 0);
    await hers.close();
    ann.cut(false);
    await ann.files.sync();
    await his.handle.lock({ ...WRITE, ...next }, false);
    expect(await textOf(his)).toBe("0");
    await his.write("b", 0);
    await his.handle.lock(UNLOCK, false);
    await bob.files.sync();
    expect(Object.values(await tree(await newcomer(world))).sort()).toEqual(["ann", "b"]);
    await his.handle.lock({ ...READ, ...held }, false);
    expect(await textOf(his)).toBe("ann");
  });

scenario("a holder of one range is moved by a lock on another", async (world) => {
  const { hers, his } = await bothOpen(world);
  await his.handle.lock({ ...READ, start: 100, end: 100 }, false);
  await hers.handle.lock({ ...WRITE, end: 9 }, false);
  await hers.write("1", 0);
  await hers.close();
  await his.handle.lock({ ...WRITE, end: 9 }, true);
  expect(await textOf(his)).toBe("1");
});

scenario("two shared flocks that both become exclusive take turns", async (world) => {
  const { hers, his } = await bothOpen(world);
  const flock = { space: "flock" } as const;
  for (const file of [hers, his]) await file.handle.lock({ ...READ, ...flock }, false);
  await Promise.all(
    [hers, his].map(async (file) => {
      await file.handle.lock({ ...WRITE, ...flock }, true);
      await file.write(String(Number(await textOf(file)) + 1), 0);
      await file.handle.lock({ ...UNLOCK, ...flock }, false);
    }),
  );
  await his.handle.lock({ ...READ, ...flock }, true);
  expect(await textOf(his)).toBe("2");
});

for (const gapMs of [0, 10, 30, 60, 4000])
  for (const pauseMs of [0, 40, 200])
    scenario(
      `a lock file that two make ${gapMs} ms apart, and lock after ${pauseMs}, has one holder`,
      async (world) => {
        const laptops = await colleagues(world, { "d/other": "" });
        const files = [];
        const results = await Promise.all(
          laptops.map(async (laptop, index) => {
            await world.wait(index * gapMs);
            const file = await laptop.files.open("d/pid", "a+");
            files[index] = file;
            await world.wait(pauseMs);
            const result = await outcome(file.handle.lock(WRITE, false));
            if (result === "ok") await file.write(laptop.name, 0).then(() => file.sync());
            return result;
          }),
        );
        expect(results.toSorted()).toEqual(["EAGAIN", "ok"]);
        await files[results.indexOf("ok")].close();
        expect(await outcome(files[results.indexOf("EAGAIN")].handle.lock(WRITE, true))).toBe("ok");
      },
    );

scenario("a lock follows its file into the colleague's that it is merged with", async (world) => {
  const [ann, bob] = await colleagues(world, { other: "" });
  await goOffline(world, ann);
  await put(bob, { lock: "" });
  const hers = await ann.files.open("lock", "a+");
  await hers.handle.lock(WRITE, false);
  ann.cut(false);
  await ann.files.sync();
  await world.wait(1000);
  const his = await bob.files.open("lock", "r+");
  expect(await outcome(his.handle.lock(WRITE, false))).toBe("EAGAIN");
  await hers.close();
  expect(await outcome(his.handle.lock(WRITE, true))).toBe("ok");
});

/** Each in turn adds a letter under a write lock. Returns what the last one found. */
async function takeTurns(files, rounds = 3) {
  let text = "";
  for (let round = 0; round < rounds; round++)
    for (const [index, file] of files.entries()) {
      await file.handle.lock(WRITE, true);
      text = await textOf(file);
      await file.write("ab"[index], text.length);
      await file.handle.lock(UNLOCK, false);
    }
  return text;
}

scenario("a shared flock does not keep fcntl locks from bringing the latest version", async (world) => {
  const { hers, his } = await bothOpen(world);
  for (const file of [hers, his]) await file.handle.lock({ ...READ, space: "flock", owner: 2n }, false);
  expect(await takeTurns([hers, his])).toBe("0ababa");
});

scenario("a descriptor whose file was merged under a lock is moved by later ones", async (world) => {
  const [ann, bob] = await colleagues(world, { other: "" });
  await goOffline(world, ann);
  await put(bob, { counter: "" });
  const hers = await ann.files.open("counter", "a+");
  await hers.handle.lock(WRITE, false);
  ann.cut(false);
  await ann.files.sync();
  await hers.handle.lock(UNLOCK, false);
  expect(await takeTurns([await bob.files.open("counter", "r+"), hers])).toBe("ababa");
});

scenario("a descriptor whose new file has lost its name is moved to the file that has it", async (world) => {
  const [ann, bob] = await colleagues(world, { other: "" });
  const hers = await ann.files.open("counter", "a+");
  await world.wait(1000);
  const his = await bob.files.open("counter", "a+");
  await world.wait(1000);
  for (const lock of [WRITE, UNLOCK]) await hers.handle.lock(lock, false);
  expect(await takeTurns([his, hers])).toBe("ababa");
});

async function contenders(world: World, count: number) {
  const laptops: Laptop[] = [];
  for (let index = 0; index < count; index++) laptops.push(await world.laptop(`user${index}`, FAST));
  await put(laptops[0]!, { log: "" });
  const files = await Promise.all(laptops.map(({ files }) => files.open("log", "r+")));
  return { laptops, handles: files.map(({ handle }) => handle) };
}

scenario("waiters get a lock in the order of their coming, however long they wait", async (world) => {
  const { handles } = await contenders(world, 6);
  const order: number[] = [];
  await Promise.all(
    handles.map(async (handle, index) => {
      await world.wait(index * 1700);
      await handle.lock(wholeFile("write"), true);
      order.push(index);
      await world.wait(index === 0 ? 11_000 : 2300);
      await handle.lock(wholeFile("unlock"), false);
    }),
  );
  expect(order).toEqual([0, 1, 2, 3, 4, 5]);
});

scenario("a lock does not go to a waiter that has fallen silent", async (world) => {
  const { laptops, handles } = await contenders(world, 3);
  await handles[0]!.lock(wholeFile("write"), true);
  void outcome(handles[1]!.lock(wholeFile("write"), true));
  await world.wait(1000);
  laptops[1]!.cut();
  const next = handles[2]!.lock(wholeFile("write"), true);
  await world.wait(1500);
  await handles[0]!.lock(wholeFile("unlock"), false);
  expect((await cost(world, laptops[2]!, () => next)).ms).toBeLessThan(1000);
});
