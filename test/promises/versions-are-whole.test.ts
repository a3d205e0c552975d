import { expect } from "vitest";
import type { Laptop } from "../../src/lab/world.js";
import type { Files } from "../../src/library/files.js";
import {
  colleagues,
  FAST,
  goOffline,
  KB,
  MB,
  MINUTE,
  newcomer,
  noise,
  outcome,
  put,
  SLOW,
  scenario,
  textOf,
  tree,
  wholeFile,
} from "../support/scenario.js";

const BIG = noise(300 * KB).toString("latin1");

const RACES: Record<string, [(files: Files) => Promise<unknown>, Record<string, string>]> = {
  "renaming another file over it": [(files) => files.rename("other", "big"), { big: "other" }],
  "renaming it over another file": [(files) => files.rename("big", "other"), { other: BIG }],
  "rewriting it": [(files) => files.writeFile("big", "short"), { big: "short", other: "other" }],
  "editing it in place": [
    (files) => files.writeFile("big", "edit", { flag: "r+" }),
    { big: `edit${BIG.slice(4)}`, other: "other" },
  ],
  "deleting it": [(files) => files.unlink("big"), { other: "other" }],
  "deleting it and making it again": [
    (files) => files.unlink("big").then(() => files.writeFile("big", "again")),
    { big: "again", other: "other" },
  ],
};

for (const [race, [act, expected]] of Object.entries(RACES))
  scenario(`during a file's upload, ${race} ends as on a local disk`, async (world) => {
    const ann = await world.laptop("ann", "1MB/s,50ms");
    // From before the first byte has left until after the commit has.
    for (const delayMs of [0, 150, 330, 380]) {
      await put(ann, { other: "other" });
      await ann.files.writeFile("big", Buffer.from(BIG, "latin1"));
      await world.wait(delayMs);
      await act(ann.files);
      await ann.files.sync();
      const witness = await newcomer(world);
      expect([await tree(ann), await tree(witness), await ann.client.conflicts()]).toEqual([expected, expected, []]);
      await witness.stop("close");
      for (const name of Object.keys(expected)) await ann.files.unlink(name);
    }
  });

scenario("a directory is renamed and then removed before either is sent", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { "a/kept": "kept", "a/dropped": "dropped" });
  await goOffline(world, ann);
  await ann.files.rename("a", "b");
  await ann.files.rename("b/kept", "kept");
  await ann.files.rm("b", { recursive: true });
  await ann.files.mkdir("a");
  ann.cut(false);
  await ann.files.sync();
  expect([await tree(await newcomer(world)), await ann.client.conflicts()]).toEqual([{ "a/": "", kept: "kept" }, []]);
});

scenario("two files that were never fetched are swapped without moving their contents", async (world) => {
  await put(await world.laptop("ann"), { a: Buffer.from(BIG, "latin1"), b: "small" });
  const bob = await world.laptop("bob", FAST);
  await bob.files.readdir("/");
  await goOffline(world, bob);
  for (const [from, to] of ["at", "ba", "tb"]) await bob.files.rename(from as string, to as string);
  bob.cut(false);
  await bob.files.sync();
  expect(bob.host.interface.sentBytes + bob.host.interface.receivedBytes).toBeLessThan(16 * KB);
  for (const laptop of [bob, await newcomer(world)]) expect(await tree(laptop)).toEqual({ a: "small", b: BIG });
});

for (const status of ["shared", "unshared"])
  scenario(
    `an atomic save whose writer vanishes leaves the old ${status} version, until the new one arrives`,
    async (world) => {
      const ann = await world.laptop("ann", SLOW);
      const bob = await world.laptop("bob", FAST);
      await put(ann, { "d/doc": "old" });
      if (status === "shared") await tree(bob);
      await ann.files.writeFile("d/doc.tmp", Buffer.from(BIG, "latin1"));
      await ann.files.rename("d/doc.tmp", "d/doc");
      await world.wait(1000);
      await ann.stop("kill");
      expect(await tree(bob)).toEqual({ "d/doc": "old" });
      await world.wait(30 * MINUTE);
      expect(await tree(await newcomer(world))).toEqual({ "d/doc": "old" });
      await ann.start();
      await ann.files.sync();
      await world.wait(200);
      expect(await tree(bob)).toEqual({ "d/doc": BIG });
    },
  );

scenario("a file that is being written is never seen empty or in part", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "old" });
  const files = [await ann.files.open("doc", "w"), await ann.files.open("new", "w")];
  for (const file of files) await file.handle.flush();
  await world.wait(1000);
  expect(await tree(bob)).toEqual({ doc: "old" });
  for (const file of files) await file.write("half");
  await world.wait(1000);
  expect(await tree(bob)).toEqual({ doc: "old" });
  for (const file of files) await file.write(" and half").then(() => file.close());
  await world.wait(200);
  expect(await tree(bob)).toEqual({ doc: "half and half", new: "half and half" });
});

scenario(
  "an open descriptor keeps its version until it takes a lock, while a new open gets the new one",
  async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "old" });
    const file = await bob.files.open("doc");
    await put(ann, { doc: "newer" });
    await world.wait(200);
    expect([await bob.files.readFile("doc", "utf8"), await textOf(file)]).toEqual(["newer", "old"]);
    await file.handle.lock(wholeFile("read"), false);
    expect(await textOf(file)).toBe("newer");
  },
);

for (const restarts of [false, true])
  scenario(
    `a half-fetched version stays readable long after it is replaced${restarts ? ", through a server restart" : ""}`,
    async (world) => {
      const ann = await world.laptop("ann");
      await put(ann, { doc: noise(MB) });
      const file = await (await world.laptop("bob", FAST)).files.open("doc");
      await file.read(Buffer.alloc(KB));
      await put(ann, { doc: "replaced" });
      await world.wait(15 * MINUTE);
      if (restarts) await world.stopServer("kill").then(() => world.startServer());
      await world.wait(15 * MINUTE);
      expect((await file.readFile()).equals(noise(MB).subarray(KB))).toBe(true);
    },
  );

scenario("a half-fetched version outlives an hour's sleep of its reader", async (world) => {
  const ann = await world.laptop("ann");
  await put(ann, { doc: noise(MB) });
  const bob = await world.laptop("bob", FAST);
  const file = await bob.files.open("doc");
  await file.read(Buffer.alloc(KB));
  bob.host.sleep(60 * MINUTE);
  await put(ann, { doc: noise(MB, 2) });
  await world.wait(61 * MINUTE);
  expect((await file.readFile()).equals(noise(MB).subarray(KB))).toBe(true);
});

scenario("a client's death in the middle of `cmd > file` does not commit a false empty version", async (world) => {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { doc: "committed" });
  const file = await ann.files.open("doc", "w");
  // The shell closes its own descriptor before the command writes through a duplicate.
  await file.handle.flush();
  await file.write("output so far");
  await world.wait(1000);
  await ann.restart("kill");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ doc: "committed" });
});

scenario(
  "offline, a file that was never fetched can be replaced, but a failed append leaves it whole",
  async (world) => {
    await put(await world.laptop("ann"), { appended: noise(300 * KB), replaced: noise(300 * KB, 2) });
    const bob = await world.laptop("bob", FAST);
    await bob.files.readdir("/");
    await goOffline(world, bob);
    await bob.files.writeFile("replaced", "new");
    expect(await outcome(bob.files.appendFile("appended", "tail"))).toBe("EHOSTDOWN");
    bob.cut(false);
    await bob.files.sync();
    expect(await tree(await newcomer(world))).toEqual({ appended: BIG, replaced: "new" });
  },
);

async function saveAsVimDoes({ files }: Laptop, data: Buffer): Promise<void> {
  await files.rename("plan", "plan~");
  await files.writeFile("plan", data);
  await files.unlink("plan~");
}

for (const saves of [1, 3])
  for (const state of ["shared", "listed", "offline"])
    scenario(
      `a file that is renamed aside, written anew and deleted outlasts its writer: ${saves}, ${state}`,
      async (world) => {
        const [ann, bob] = [await world.laptop("ann", SLOW), await world.laptop("bob", FAST)];
        await put(ann, { plan: "old" });
        if (state !== "listed") await tree(bob);
        if (state === "offline") await goOffline(world, ann);
        for (let save = 0; save < saves; save++) {
          await saveAsVimDoes(ann, noise(2 * MB, save));
          await world.wait(500);
        }
        ann.cut(false);
        await world.wait(3000);
        expect(await bob.files.readdir("/")).toEqual(["plan"]);
        ann.cut();
        expect(await tree(await newcomer(world))).toEqual({ plan: "old" });
        ann.cut(false);
        await ann.files.sync();
        expect(await tree(bob)).toEqual({ plan: noise(2 * MB, saves - 1).toString("latin1") });
      },
    );

scenario("a file that is renamed aside stands in for a successor that was locked while empty", async (world) => {
  const [ann] = await colleagues(world, { plan: "old" }, SLOW);
  await ann.files.rename("plan", "plan~");
  const file = await ann.files.open("plan", "w");
  await file.handle.lock(wholeFile("write"), false);
  await file.write(noise(2 * MB), 0);
  await file.close();
  await ann.files.unlink("plan~");
  await world.wait(2000);
  ann.cut();
  expect(await tree(await newcomer(world))).toEqual({ plan: "old" });
});

scenario("nothing stands in for a successor that is meant to be empty", async (world) => {
  const [ann] = await colleagues(world, { plan: "old" });
  await ann.files.rename("plan", "plan~");
  await put(ann, { plan: "" });
  await ann.files.unlink("plan~");
  await ann.files.sync();
  expect(await tree(await newcomer(world))).toEqual({ plan: "" });
});

for (const second of ["under another temporary name", "by rename"])
  for (const state of ["online", "offline"])
    scenario(`the old version outlasts a second save ${second}, ${state}`, async (world) => {
      const [ann, bob] = [await world.laptop("ann", SLOW), await world.laptop("bob", FAST)];
      await put(ann, { "d/plan": "old" });
      if (state === "offline") await goOffline(world, ann);
      await ann.files.writeFile("backlog", noise(MB));
      for (const round of [1, 2]) {
        const isAside = round === 1 || second !== "by rename";
        await ann.files.writeFile("d/new", noise(MB, round));
        if (isAside) await ann.files.rename("d/plan", `d/old${round}`);
        await ann.files.rename("d/new", "d/plan");
        if (isAside) await ann.files.unlink(`d/old${round}`);
        await world.wait(500);
      }
      ann.cut(false);
      await world.wait(3000);
      expect(await bob.files.readdir("d")).toEqual(["plan"]);
      ann.cut();
      expect(await (await newcomer(world)).files.readFile("d/plan", "utf8")).toBe("old");
    });
