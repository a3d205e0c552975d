import { expect } from "vitest";
import {
  colleagues,
  cost,
  FAST,
  goOffline,
  KB,
  MB,
  newcomer,
  noise,
  put,
  SLOW,
  scenario,
  tree,
} from "../support/scenario.js";

for (const cutAtMs of [300, 1200, 2200])
  scenario(
    `unshared contents commit in the order of their closes: a cut at ${cutAtMs} ms leaves a prefix`,
    async (world) => {
      const ann = await world.laptop("ann", SLOW);
      const sizes = { a: 100, b: 100 * KB, c: 10, d: 100 * KB, e: 30 * KB, f: 10, g: 100 * KB, h: 10 };
      for (const [name, size] of Object.entries(sizes))
        await ann.files.writeFile(name, noise(size, name.charCodeAt(0)));
      await world.wait(cutAtMs);
      await ann.stop("kill");
      const names = Object.keys(await tree(await newcomer(world))).join("");
      expect(names).toBe("abcdefgh".slice(0, names.length));
      expect(names.length).toBeLessThan(8);
      if (cutAtMs > 1000) expect(names.length).toBeGreaterThan(0);
    },
  );

scenario("name changes do not queue behind file data", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { old: "text" });
  await ann.files.writeFile("backlog", noise(2 * MB));
  await world.wait(2000);
  await ann.files.mkdir("d");
  await ann.files.rename("old", "d/moved");
  await world.wait(300);
  await ann.stop("kill");
  expect(await tree(await newcomer(world))).toEqual({ "d/moved": "text" });
});

scenario(
  "a change that destroys committed, unshared data waits for the writes before it, with what depends on it",
  async (world) => {
    const ann = await world.laptop("ann", SLOW);
    await put(ann, { "objects/loose": "only copy", ref: "old" });
    await ann.files.writeFile("pack", noise(MB));
    await ann.files.rm("objects", { recursive: true });
    await ann.files.writeFile("ref.lock", "new");
    await ann.files.rename("ref.lock", "ref");
    await ann.files.mkdir("unrelated");
    await world.wait(3000);
    await ann.stop("kill");
    const bob = await newcomer(world);
    expect(await tree(bob)).toEqual({ "objects/loose": "only copy", ref: "old", "unrelated/": "" });
    await ann.start();
    await ann.files.sync();
    await world.wait(200);
    expect(await bob.files.readdir("/")).toEqual(["pack", "ref", "unrelated"]);
  },
);

scenario("a reader who has seen a later update never sees the state before an earlier one", async (world) => {
  const [ann, bob] = await colleagues(world, { index: "0" }, SLOW);
  await put(ann, { "private/data": "0" });
  await ann.files.writeFile("backlog", noise(2 * MB));
  for (const round of ["1", "2", "3"]) {
    await ann.files.writeFile("private/data", round);
    await ann.files.writeFile("index", round);
    while ((await bob.files.readFile("index", "utf8")) !== round) await world.wait(1);
    expect(await bob.files.readFile("private/data", "utf8")).toBe(round);
  }
  expect(ann.files.status().unsent.bytes).toBe(2 * MB);
});

scenario(
  "shared files that were saved offline keep their place in the backlog, until they are pulled",
  async (world) => {
    const [ann, bob] = await colleagues(world, { ref: "old", log: "old", wanted: "old" }, SLOW);
    await goOffline(world, ann);
    await ann.files.writeFile("pack", noise(8 * MB));
    for (const name of ["ref.lock", "log", "wanted"]) await ann.files.writeFile(name, "new");
    await ann.files.rename("ref.lock", "ref");
    ann.cut(false);
    await world.wait(10_000);
    expect(await bob.files.readFile("wanted", "utf8")).toBe("new");
    await ann.stop("kill");
    const { files } = await newcomer(world);
    const texts = await Promise.all(["log", "ref", "wanted"].map((name) => files.readFile(name, "utf8")));
    expect(texts).toEqual(["old", "old", "new"]);
  },
);

scenario("a rename that would hide a file's committed contents waits for the writes before it", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  await put(ann, { source: "committed", target: "old" });
  await ann.files.link("target", "other");
  await ann.files.writeFile("backlog", noise(MB));
  await ann.files.writeFile("source", "unsent");
  await ann.files.rename("source", "target");
  await world.wait(1000);
  ann.cut();
  expect(await tree(await newcomer(world))).toEqual({ source: "committed", target: "old", other: "old" });
});

for (const [work, finish] of Object.entries({
  "is renamed over another": (files) => files.rename("tmp", "doc"),
  "loses a second link": (files) => files.link("tmp", "second").then(() => files.unlink("second")),
}))
  scenario(`a listing does not wait for the contents of a file that was empty and ${work}`, async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "old", tmp: "" }, SLOW);
    await ann.files.writeFile("tmp", noise(2000 * KB));
    await finish(ann.files);
    await world.wait(500);
    expect((await cost(world, bob, () => bob.files.readdir("/"))).ms).toBeLessThan(2000);
  });

for (const isShared of [false, true])
  scenario(
    `the server has a database and its write-ahead log only as they have been together: shared ${isShared}`,
    async (world) => {
      const ann = await world.laptop("ann", SLOW, {}, { admin: true });
      const admin = await world.laptop("admin", FAST, {}, { admin: true });
      const version = (number: number) => Buffer.concat([Buffer.of(number), noise(150 * KB, number)]);
      await put(ann, { db: version(0), "db-wal": version(1) });
      if (isShared) await tree(admin);
      const pairs = ["0,1"];
      const writing = (async () => {
        const latest = [0, 1];
        for (let number = 2; number < 20; number++) {
          const which = number % 3 === 0 ? 0 : 1;
          await ann.files.writeFile(["db", "db-wal"][which]!, version(number));
          latest[which] = number;
          pairs.push(latest.join());
          await world.wait(300);
        }
        await ann.files.writeFile("db", version(20));
        await ann.files.unlink("db-wal");
        // A database is saved only at a checkpoint, after which it is sound without its log.
        pairs.push("20,19", "20,", "18,");
        await ann.files.sync();
      })();
      for (let round = 0; round < 40; round++) {
        await admin.client.admin.snapshots.create({ path: "", name: `s${round}` });
        await world.wait(400);
      }
      await writing;
      for (let round = 0; round < 40; round++) {
        const first = (name: string) =>
          admin.files.readFile(`.snapshots/s${round}/${name}`).then(
            ([byte]) => byte,
            () => "",
          );
        expect(pairs).toContain([await first("db"), await first("db-wal")].join());
      }
      expect(await admin.files.readdir("/")).toEqual(["db"]);
    },
  );

for (const journal of ["db-wal", "db-journal"])
  scenario(`a shared database does not pass the delete of ${journal}`, async (world) => {
    const [ann, bob] = [await world.laptop("ann", SLOW), await world.laptop("bob", FAST)];
    await put(ann, { "d/db": "first" });
    await bob.files.readFile("d/db");
    await put(ann, { [`d/${journal}`]: "for the first" });
    await ann.files.writeFile("backlog", noise(2048 * KB));
    await ann.files.unlink(`d/${journal}`);
    await ann.files.writeFile("d/db", "second");
    await world.wait(3000);
    await ann.stop("kill");
    await world.wait(120_000);
    expect(await tree(bob, "d/")).toEqual({ "d/db": "second" });
  });

scenario("a database and its log keep only a small part of the cache for their earlier states", async (world) => {
  const ann = await world.laptop("ann", FAST, { cacheBytes: 16 * MB });
  await put(ann, { db: "0", "db-wal": "0" });
  await goOffline(world, ann);
  await ann.restart("close");
  for (let round = 0; round < 12; round++)
    for (const name of ["db-wal", "db"]) await ann.files.writeFile(name, noise(900 * KB, round));
  expect(ann.files.status().unsent.bytes).toBeLessThan(6 * MB);
  for (const name of ["db", "db-wal"]) await ann.files.unlink(name);
  expect(ann.files.status().unsent.bytes).toBe(0);
});
