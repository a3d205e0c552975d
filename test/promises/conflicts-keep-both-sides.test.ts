import { expect } from "vitest";
import type { World } from "../../src/lab/world.js";
import type { Files } from "../../src/library/files.js";
import { colleagues, goOffline, MINUTE, newcomer, outcome, scenario, tree } from "../support/scenario.js";

type Work = (files: Files) => Promise<unknown>;

const edit =
  (path: string, text: string): Work =>
  (files) =>
    files.writeFile(path, text);
const move =
  (from: string, to: string): Work =>
  (files) =>
    files.rename(from, to);
const remove =
  (path: string): Work =>
  (files) =>
    files.rm(path, { recursive: true });
const undated = (path: string) => path.replace(/-\d{8}-\d{6}/, "");

/** Bob works offline while Ann commits. Afterwards everyone must see the same. */
async function diverge(world: World, start: Record<string, string>, byAnn: Work, byBob: Work) {
  const [ann, bob] = await colleagues(world, start);
  await goOffline(world, bob);
  await byBob(bob.files);
  await byAnn(ann.files);
  await ann.files.sync();
  bob.cut(false);
  await bob.files.sync();
  await world.wait(1000);
  const agreed = async () => {
    const files = await tree(await newcomer(world));
    expect([await tree(ann), await tree(bob)]).toEqual([files, files]);
    return Object.fromEntries(Object.entries(files).map(([path, text]) => [undated(path), text]));
  };
  const conflicts = bob.files.status().conflicts;
  expect(await ann.client.conflicts()).toEqual(conflicts);
  return { ann, bob, agreed, files: await agreed(), conflicts, kinds: conflicts.map(({ kind }) => kind) };
}

scenario("edit against edit keeps both, and names the device", async (world) => {
  const { files, conflicts } = await diverge(
    world,
    { "d/plan.dwg": "base" },
    edit("d/plan.dwg", "ann"),
    edit("d/plan.dwg", "bob"),
  );
  expect(files).toEqual({ "d/plan.dwg": "ann", "d/plan.conflict-bob.dwg": "bob" });
  expect(conflicts).toMatchObject([{ kind: "edit/edit", deviceName: "bob", original: "d/plan.dwg" }]);
});

scenario("two saves by rename keep both", async (world) => {
  const save =
    (text: string): Work =>
    (files) =>
      files.writeFile(`.${text}`, text).then(() => files.rename(`.${text}`, "doc"));
  const { files, kinds } = await diverge(world, { doc: "base" }, save("ann"), save("bob"));
  expect(Object.values(files).sort()).toEqual(["ann", "bob"]);
  expect(kinds).toEqual([expect.stringMatching(/^(edit|create)/)]);
});

for (const [order, works] of [
  ["an edit outlives an earlier delete", [remove("doc"), edit("doc", "edited")]],
  ["an edit outlives a later delete", [edit("doc", "edited"), remove("doc")]],
] as const)
  scenario(order, async (world) => {
    const { files, kinds } = await diverge(world, { doc: "base" }, works[0], works[1]);
    expect(Object.values(files)).toEqual(["edited"]);
    expect(kinds).toEqual(["edit/delete"]);
  });

scenario("create against create keeps both", async (world) => {
  const { files, kinds } = await diverge(world, {}, edit("new.txt", "ann"), edit("new.txt", "bob"));
  expect(files).toEqual({ "new.txt": "ann", "new.conflict-bob.txt": "bob" });
  expect(kinds).toEqual(["create/create"]);
});

scenario("two new directories of one name are merged", async (world) => {
  const fill =
    (name: string): Work =>
    (files) =>
      files.mkdir("d").then(() => files.writeFile(`d/${name}`, name));
  expect(await diverge(world, {}, fill("ann"), fill("bob"))).toMatchObject({
    files: { "d/ann": "ann", "d/bob": "bob" },
    kinds: [],
  });
});

scenario("rename against rename keeps the file, and reports it", async (world) => {
  const { files, kinds } = await diverge(world, { doc: "base" }, move("doc", "ann"), move("doc", "bob"));
  expect(Object.values(files)).toEqual(["base"]);
  expect(kinds).toEqual(["rename/rename"]);
});

for (const [order, works] of [
  ["a directory comes back for a file that was put in it", [remove("d"), edit("d/new", "new")]],
  ["a directory that another has filled is not removed", [edit("d/new", "new"), remove("d")]],
] as const)
  scenario(order, async (world) => {
    const { files, kinds } = await diverge(world, { "d/old": "old" }, works[0], works[1]);
    expect(files).toEqual({ "d/new": "new" });
    expect(kinds).toEqual(["delete/fill"]);
  });

scenario("two moves that would form a cycle leave both directories reachable", async (world) => {
  const { files, kinds } = await diverge(world, { "a/1": "1", "b/2": "2" }, move("a", "b/a"), move("b", "a/b"));
  expect(files).toEqual({ "b/a/1": "1", "b/2": "2" });
  expect(kinds).toEqual(["cycle"]);
});

scenario("a conflict on a 255-byte name gets a name that fits", async (world) => {
  const name = `${"é".repeat(125)}x.dwg`;
  const { files, conflicts } = await diverge(world, { [name]: "base" }, edit(name, "ann"), edit(name, "bob"));
  expect(Object.values(files).sort()).toEqual(["ann", "bob"]);
  expect(conflicts[0]?.path).toMatch(/^é+\.conflict-bob-[\d-]+\.dwg$/);
  expect(Buffer.byteLength(conflicts[0]?.path ?? "")).toBeLessThanOrEqual(255);
});

scenario("identical contents are no conflict", async (world) => {
  const same: Work = (files) => files.writeFile("old", "same").then(() => files.writeFile("new", "same"));
  const { files, kinds } = await diverge(world, { old: "base" }, same, same);
  expect([files, kinds]).toEqual([{ old: "same", new: "same" }, []]);
});

for (const [keep, expected] of [
  ["copy", { doc: "bob" }],
  ["original", { doc: "ann" }],
  ["both", { doc: "ann", "doc.conflict-bob": "bob" }],
] as const)
  scenario(`settling with "${keep}" clears the conflict for everyone`, async (world) => {
    const { ann, bob, agreed, conflicts } = await diverge(
      world,
      { doc: "base" },
      edit("doc", "ann"),
      edit("doc", "bob"),
    );
    const id = conflicts[0]?.id ?? 0;
    await bob.client.settle(id, keep);
    expect(bob.files.status().conflicts).toEqual([]);
    await bob.files.sync();
    await world.wait(1000);
    expect(await agreed()).toEqual(expected);
    expect([bob.files.status().conflicts, await ann.client.conflicts()]).toEqual([[], []]);
    expect(await outcome(ann.client.settle(id, keep))).toBe("ENOENT");
  });

scenario("conflicts are listed and settled offline, after a restart", async (world) => {
  const { bob, conflicts } = await diverge(world, { doc: "base" }, edit("doc", "ann"), edit("doc", "bob"));
  bob.cut();
  await bob.restart("kill");
  expect(await bob.client.conflicts()).toEqual(conflicts);
  await bob.client.settle(conflicts[0]?.id ?? 0, "copy");
  expect([await tree(bob), await bob.client.conflicts()]).toEqual([{ doc: "bob" }, []]);
});

scenario("a descriptor that goes on saving after a conflict makes one copy, not one for each save", async (world) => {
  const [ann, bob] = await colleagues(world, { log: "base" });
  const file = await bob.files.open("log", "a");
  await ann.files.writeFile("log", "ann");
  await ann.files.sync();
  for (const text of "123") {
    await file.write(text);
    await file.sync();
    await bob.files.sync();
  }
  await file.close();
  expect(Object.values(await tree(await newcomer(world))).sort()).toEqual(["ann", "base123"]);
});

scenario("settling never deletes the only version that is left", async (world) => {
  const { bob, conflicts } = await diverge(world, { doc: "base" }, edit("doc", "ann"), edit("doc", "bob"));
  await bob.files.unlink("doc");
  await expect(bob.client.settle(conflicts[0]?.id ?? 0, "original")).rejects.toThrow("the original is gone");
  expect(Object.values(await tree(bob))).toEqual(["bob"]);
});

scenario("a file that was merged away for one client and is brought back by another is seen by both", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "base" });
  const eve = await world.laptop("eve");
  await eve.files.readFile("doc");
  for (const laptop of [bob, eve]) laptop.cut();
  await bob.files.writeFile("doc", "same");
  await eve.files.writeFile("doc", "eve");
  await ann.files.writeFile("tmp", "same");
  await ann.files.rename("tmp", "doc");
  await ann.files.sync();
  for (const laptop of [bob, eve]) {
    laptop.cut(false);
    await laptop.files.sync();
  }
  await world.wait(1000);
  expect(Object.values(await tree(bob)).sort()).toEqual(["eve", "same"]);
});

scenario(
  "a deleted file that a conflict brings back can be saved, although the deleted one is still open",
  async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "old" });
    const held = await bob.files.open("doc");
    await goOffline(world, bob);
    await bob.files.unlink("doc");
    await ann.files.writeFile("doc", "edited");
    await ann.files.sync();
    bob.cut(false);
    await bob.files.sync();
    expect(await bob.files.readFile("doc", "utf8")).toBe("edited");
    await bob.files.writeFile("doc", "work");
    await bob.files.sync();
    expect([await tree(await newcomer(world)), String(await held.readFile())]).toEqual([{ doc: "work" }, "old"]);
  },
);

scenario("a colleague's edit is not hidden by a rename whose file is never closed", async (world) => {
  const [ann, bob] = await colleagues(world, { draft: "old", doc: "replaced" });
  await ann.files.open("draft", "w");
  await bob.files.writeFile("draft", "edited");
  await bob.files.sync();
  await ann.files.rename("draft", "doc");
  await world.wait(1000);
  await ann.stop("kill");
  expect(await tree(await newcomer(world))).toEqual({ doc: "edited" });
});

scenario("a lock file that nobody can see holds its name only until its maker is long gone", async (world) => {
  const [ann, bob] = await colleagues(world, { other: "" });
  const hers = await ann.files.open("lock", "wx");
  await hers.write("ann", 0);
  const take = () => outcome(bob.files.writeFile("lock", "bob", { flag: "wx" }));
  await world.wait(3 * MINUTE);
  expect(await take()).toBe("EEXIST");
  ann.cut();
  await world.wait(MINUTE);
  expect(await take()).toBe("EEXIST");
  await world.wait(1.5 * MINUTE);
  expect(await take()).toBe("ok");
  await hers.close();
  ann.cut(false);
  await Promise.all([ann, bob].map(({ files }) => files.sync()));
  expect(Object.values(await tree(await newcomer(world)))).toEqual(["bob", "ann", ""]);
});

scenario("a deleted file that comes back does not go to the root while its new directory is unsent", async (world) => {
  const [ann, bob] = await colleagues(world, { "d/plan": "old", "e/victim": "old" }, "128KB/s,50ms");
  await goOffline(world, ann);
  await bob.files.unlink("d/plan");
  await bob.files.sync();
  await ann.files.writeFile("d/plan", "edited");
  await ann.files.rm("e", { recursive: true });
  await ann.files.mkdir("e");
  await ann.files.rename("d/plan", "e/final");
  ann.cut(false);
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ "d/": "", "e/final": "edited" });
});
