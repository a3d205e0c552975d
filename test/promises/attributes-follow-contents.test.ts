import { expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { colleagues, goOffline, MB, newcomer, noise, outcome, put, SLOW, scenario, tree } from "../support/scenario.js";

/** Ann works offline, while Bob works too. Returns each name with its permissions, once both have sent everything. */
async function apart(world: World, hers: (ann: Laptop) => Promise<unknown>, his: (bob: Laptop) => Promise<unknown>) {
  const [ann, bob] = await colleagues(world, { f: "base" });
  await goOffline(world, ann);
  await hers(ann);
  await his(bob);
  await bob.files.sync();
  ann.cut(false);
  await ann.files.sync();
  const { files } = await newcomer(world);
  const names = await files.readdir("/");
  const stats = await Promise.all(names.map((name) => files.lstat(name)));
  return names.map((name, at) => ({
    name: name.replace(/-ann-.*/, ""),
    mode: stats[at]!.mode & 0o777,
    mtimeMs: stats[at]!.mtimeMs,
  }));
}

for (const how of ["in place", "in place while open", "by rename"])
  scenario(`an mtime that is set for a save ${how} is not shown with the old contents`, async (world) => {
    const [ann] = await colleagues(world, { f: "old" }, SLOW);
    const before = (await ann.files.stat("f")).mtimeMs;
    const path = how === "by rename" ? "temporary" : "f";
    const file = await ann.files.open(path, "w");
    await file.write(noise(MB), 0);
    if (how !== "in place while open") await file.close();
    await ann.files.utimes(path, 1000, 1000);
    if (how === "in place while open") await file.close();
    if (how === "by rename") await ann.files.rename(path, "f");
    expect((await ann.files.stat("f")).mtimeMs).toBe(1_000_000);
    await world.wait(2000);
    ann.cut();
    const { files } = await newcomer(world);
    expect([await files.readFile("f", "utf8"), (await files.stat("f")).mtimeMs]).toEqual(["old", before]);
    await ann.restart("kill");
    ann.cut(false);
    await ann.files.sync();
    await world.wait(1000);
    expect(await files.stat("f")).toMatchObject({ size: MB, mtimeMs: 1_000_000 });
  });

scenario("an mtime that is set after a close outlives the client", async (world) => {
  const ann = await world.laptop("ann");
  const file = await ann.files.open("f", "w");
  await file.write("text", 0);
  await file.handle.flush();
  await ann.files.utimes("f", 1000, 1000);
  await ann.restart("kill");
  expect((await ann.files.stat("f")).mtimeMs).toBe(1_000_000);
});

scenario("an mtime goes with its save into a conflict copy", async (world) => {
  const [original, copy] = await apart(
    world,
    ({ files }) => files.writeFile("f", "ann").then(() => files.utimes("f", 1000, 1000)),
    ({ files }) => files.writeFile("f", "bob"),
  );
  expect(copy!.mtimeMs).toBe(1_000_000);
  expect(original!.mtimeMs).toBeGreaterThan(1_000_000);
});

scenario("a conflict copy is no more open than its writer made it", async (world) => {
  const [ann, bob] = await colleagues(world, { f: "base" });
  await ann.files.chmod("f", 0o600);
  await ann.files.sync();
  await goOffline(world, ann);
  await ann.files.writeFile("f", "secret");
  await bob.files.chmod("f", 0o644);
  await put(bob, { f: "public" });
  ann.cut(false);
  await ann.files.sync();
  expect((await ann.files.stat((await ann.files.readdir("/"))[1]!)).mode & 0o777).toBe(0o600);
});

scenario("nor is a file that comes back", async (world) => {
  const found = await apart(
    world,
    ({ files }) => files.writeFile("f", noise(MB)).then(() => files.chmod("f", 0o700)),
    ({ files }) => files.unlink("f"),
  );
  expect(found).toMatchObject([{ name: "f", mode: 0o700 }]);
});

scenario("nor are a file and a directory that are merged", async (world) => {
  const make = (mask: number) => async (laptop: Laptop) => {
    await laptop.files.mkdir("d", { mode: 0o777 & ~mask });
    await laptop.files.writeFile("key", "", { mode: 0o666 & ~mask });
  };
  expect(await apart(world, make(0o077), make(0o022))).toMatchObject([
    { name: "d", mode: 0o700 },
    { name: "f" },
    { name: "key", mode: 0o600 },
  ]);
});

scenario("a copy is not kept over a descriptor that is still saving to it", async (world) => {
  const [ann, bob] = await colleagues(world, { f: "base" });
  const file = await ann.files.open("f", "r+");
  await put(bob, { f: "bob" });
  await file.write("ann1", 0);
  await file.sync();
  await ann.files.sync();
  const [{ id }] = await ann.client.conflicts();
  expect(await outcome(ann.client.settle(id, "copy"))).toBe("EBUSY");
  await file.write("ann2", 0);
  await file.close();
  await ann.files.sync();
  await ann.client.settle(id, "copy");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ f: "ann2" });
});

scenario("a copy that is dropped offline stays if a colleague has deleted the original", async (world) => {
  const [ann, bob] = await colleagues(world, { f: "base" });
  const file = await ann.files.open("f", "r+");
  await put(bob, { f: "bob" });
  await file.write("ann1", 0);
  await file.close();
  await ann.files.sync();
  const [{ id }] = await ann.client.conflicts();
  await tree(ann);
  await goOffline(world, ann);
  await ann.client.settle(id, "original");
  await bob.files.unlink("f");
  await bob.files.sync();
  ann.cut(false);
  await ann.files.sync();
  expect(Object.values(await tree(ann))).toEqual(["ann1"]);
});

scenario("an mtime shows at once on a save that many other updates follow", async (world) => {
  const [ann] = await colleagues(world, { f: "base" });
  await goOffline(world, ann);
  await ann.restart("close");
  await ann.files.writeFile("f", "saved");
  for (let index = 0; index < 40; index++) await ann.files.setXattr("f", `user.${index}`, "value");
  await ann.files.utimes("f", 1000, 1000);
  expect((await ann.files.stat("f")).mtimeMs).toBe(1_000_000);
});
