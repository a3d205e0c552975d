/** A change of names that changes its user's rights to a file keeps its place among the work that needs them. */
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

for (const name of ["note", "new"])
  scenario(`"${name}" arrives if it is moved there while open, and takes no further writes`, async (world) => {
    const [ann, bob] = await team(world);
    const file = await ann.files.open(name, "w");
    await file.write("first");
    await ann.files.rename(name, `drop/${name}`);
    const changes = [() => file.write("second"), () => file.truncate(1), () => ann.files.chmod(`drop/${name}`, 0o600)];
    for (const change of changes) expect(await outcome(change())).toBe("EACCES");
    await file.close();
    await ann.files.sync();
    expect(await bob.files.readFile(`drop/${name}`, "utf8")).toBe("first");
  });

scenario("an open file that is moved in and out again can be written on", async (world) => {
  const [ann, bob] = await team(world, "rlid");
  const file = await ann.files.open("note", "a");
  await ann.files.rename("note", "drop/note");
  await ann.files.rename("drop/note", "note");
  const tail = noise(200 * KB, 3);
  await file.write(tail);
  await file.close();
  await ann.files.sync();
  expect((await bob.files.readFile("note")).equals(Buffer.concat([Buffer.from("old"), tail]))).toBe(true);
});

scenario("a large save is not sent before the move that allows it", async (world) => {
  const [ann] = await team(world, "rlid");
  await ann.files.rename("drop/kept", "other");
  await ann.files.writeFile("other", noise(200 * KB, 3));
  await ann.files.sync();
  expect(await serverHas(world, "other", noise(200 * KB, 3))).toBe(true);
});

for (const pauseMs of [0, 500])
  scenario(`a file that is linked there, and unlinked here ${pauseMs} ms later, arrives`, async (world) => {
    const [ann, bob] = await team(world);
    await ann.files.writeFile("tmp", "mail");
    await ann.files.link("tmp", "drop/message");
    await world.wait(pauseMs);
    await ann.files.unlink("tmp");
    await ann.files.sync();
    expect(await bob.files.readFile("drop/message", "utf8")).toBe("mail");
  });

scenario("a linked file is judged by the list that the server will judge it by", async (world) => {
  const [ann] = await team(world);
  await goOffline(world, ann);
  await ann.files.link("note", "drop/linked");
  expect(await outcome(ann.files.appendFile("note", LINE))).toBe("ok");
  await ann.files.rename("note", "drop/moved");
  expect(await outcome(ann.files.writeFile("drop/moved", LINE))).toBe("EACCES");
  ann.cut(false);
  await ann.files.sync();
});

for (const [work, start] of Object.entries({
  "a move out of it": (files) => files.rename("own/plan", "other"),
  "a copy out of it": (files) => files.copyFile("own/plan", "other"),
}))
  scenario(`giving up one's rights in a directory waits for ${work}, and holds offline`, async (world) => {
    const bob = await world.laptop("bob", undefined, {}, { admin: true });
    await put(bob, { "own/plan": DATA, other: "other" });
    await bob.stop("close");
    const ann = await world.laptop("ann", "256KB/s,50ms", {}, { admin: true });
    await ann.files.writeFile("backlog", noise(MB, 2));
    await start(ann.files);
    await ann.client.admin.access.set({ path: "own", who: "ann", rights: "l", only: true });
    ann.cut();
    expect(await outcome(ann.files.mkdir("own/late"))).toBe("EACCES");
    ann.cut(false);
    await ann.files.sync();
    expect(await serverHas(world, "other", DATA)).toBe(true);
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

for (const pauseMs of [0, 10_000])
  scenario(`a move there waits for a refused save and copy, which is changed after ${pauseMs} ms`, async (world) => {
    const [ann, bob] = await team(world);
    await ann.files.appendFile("note", LINE);
    await ann.files.copyFile("plan", "copy");
    for (const name of ["note", "plan"]) await ann.files.rename(name, `drop/${name}`);
    const copy = await ann.files.open("copy", "a");
    await copy.write(LINE);
    const limiting = bob.client.admin.volumes.quota({ path: "/", bytes: MB });
    await world.wait(pauseMs);
    await copy.close();
    await limiting;
    await expect(ann.files.sync()).rejects.toThrow("EDQUOT");
    await bob.client.admin.volumes.quota({ path: "/", bytes: null });
    await ann.files.sync();
    expect(await bob.files.readFile("drop/note", "utf8")).toBe(`old${LINE}`);
    expect(await serverHas(world, "copy", Buffer.concat([DATA, LINE]))).toBe(true);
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
