/** A move that costs its user the rights to a file does not overtake the work that needed them. */
import { expect } from "vitest";
import { ROOT_ID } from "../../src/protocol/ids.js";
import { cost, goOffline, KB, MB, noise, outcome, put, scenario, serverHas } from "../support/scenario.js";

const DATA = noise(4 * MB);
const LINE = Buffer.from("one more line\n");

/** Ann has a backlog of 4 s, and only these rights in `drop`. */
async function team(world, rights = "li") {
  const bob = await world.laptop("bob", undefined, {}, { admin: true });
  await put(bob, { plan: DATA, note: "old", other: "other", "drop/kept": "" });
  const ann = await world.laptop("ann", "256KB/s,50ms");
  await bob.client.admin.access.set({ path: "drop", who: "bob", rights: "all", only: true });
  await bob.client.admin.access.set({ path: "drop", who: "ann", rights });
  await world.wait(20 * 60_000);
  await ann.files.readdir("drop");
  await ann.files.readFile("note");
  await ann.files.writeFile("backlog", noise(MB, 2));
  return [ann, bob];
}

for (const rights of ["li", "rli"])
  scenario(`a save that is then moved to where its writer has "${rights}" arrives`, async (world) => {
    const [ann, bob] = await team(world, rights);
    for (const name of ["note", "plan"]) {
      await ann.files.appendFile(name, LINE);
      await ann.files.rename(name, `drop/${name}`);
    }
    await ann.files.sync();
    expect(await bob.files.readFile("drop/note", "utf8")).toBe(`old${LINE}`);
    expect((await bob.files.readFile("drop/plan")).equals(Buffer.concat([DATA, LINE]))).toBe(true);
  });

scenario("the order outlives a restart", async (world) => {
  const [ann, bob] = await team(world);
  await goOffline(world, ann);
  await ann.files.appendFile("note", LINE);
  await ann.files.rename("note", "drop/note");
  await ann.restart("kill");
  ann.cut(false);
  await ann.files.sync();
  expect(await bob.files.readFile("drop/note", "utf8")).toBe(`old${LINE}`);
});

for (const path of ["copy", "other"])
  scenario(`a copy to "${path}" arrives although its source is then dropped, and it is changed`, async (world) => {
    const [ann] = await team(world);
    await ann.files.copyFile("plan", path);
    await ann.files.rename("plan", "drop/plan");
    await ann.files.appendFile(path, LINE);
    await ann.files.sync();
    expect(await serverHas(world, path, Buffer.concat([DATA, LINE]))).toBe(true);
  });

scenario("a create that waits behind such a move can be interrupted, and leaves nothing", async (world) => {
  const [ann, bob] = await team(world);
  await bob.files.readdir("/");
  await ann.files.writeFile("note", noise(900 * KB, 3));
  await ann.files.rename("note", "drop/note");
  const caller = new AbortController();
  world.simulation.clock.after(500, () => caller.abort());
  const making = () => ann.client.fs.make(ROOT_ID, "note", { mode: 0o40755, uid: 0, gid: 0 }, caller);
  const { ms } = await cost(world, ann, async () => expect(await outcome(making())).toBe("EINTR"));
  expect(ms).toBeCloseTo(500);
  await ann.files.sync();
  expect([await outcome(ann.files.stat("note")), await outcome(bob.files.stat("note"))]).toEqual(["ENOENT", "ENOENT"]);
});
