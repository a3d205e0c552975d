import { expect } from "vitest";
import { cost, goOffline, outcome, put, tree } from "../support/scenario.js";
import { withTeam } from "./team.js";

/** What a program can do whose working directory this is, and which so follows no path to it. */
async function inside({ files, client: { fs } }, directory) {
  const [{ ino }, file] = [await files.stat(directory), await files.stat(`${directory}/file`)];
  await files.readFile(`${directory}/file`);
  await files.readdir(directory);
  return async () => [
    await outcome(fs.open(file.ino, { write: false }).then((handle) => handle.release())),
    await outcome(fs.lookup(ino, "file")),
    await outcome(fs.list(ino)),
  ];
}

const [OPEN, CLOSED] = [Array(3).fill("ok"), Array(3).fill("EACCES")];

const CLOSINGS = {
  "a list": async ({ admin }, on) =>
    admin.access.set({ path: "top", who: "bob", rights: on ? "l" : "none", deny: true }),
  "a team": ({ admin }, on) => admin.people.changeTeam({ team: "staff", how: on ? "drop" : "add", members: ["bob"] }),
  "a move": async ({ world, ann }, on) => {
    await (on ? ann.files.rename("top/a", "private/a") : ann.files.rename("private/a", "top/a"));
    await ann.files.sync();
    await world.wait(200);
  },
};

for (const [cause, close] of Object.entries(CLOSINGS))
  withTeam(`${cause} further up closes what is cached below it, and in snapshots, and nothing else`, async (team) => {
    const { world, ann, bob, admin } = team;
    await put(ann, { "top/a/b/file": "text", "other/file": "text", "private/file": "" });
    await admin.people.changeTeam({ team: "staff", how: "create", members: ["ann", "bob"] });
    await admin.access.set({ path: "top", who: "staff", rights: "write", only: true });
    await admin.access.set({ path: "private", who: "ann", rights: "all", only: true });
    await admin.snapshots.create({ path: "", name: "s" });
    const [live, past] = [await inside(bob, "top/a/b"), await inside(bob, ".snapshots/s/top/a/b")];
    const other = await inside(bob, "other");
    const isLocal = async (use) => (await cost(world, bob, async () => expect(await use()).toEqual(OPEN))).ms === 0;
    expect([await isLocal(live), await isLocal(past)]).toEqual([true, true]);

    await close(team, true);
    expect([await live(), await past(), await isLocal(other)]).toEqual([CLOSED, CLOSED, true]);
    await close(team, false);
    expect([await live(), await past()]).toEqual([OPEN, OPEN]);
  });

withTeam("a cached snapshot obeys the present list, and offline the last that it heard", async (team) => {
  const { world, ann, bob, admin } = team;
  await admin.volumes.create({ name: "v", path: "v" });
  await put(ann, { "v/d/file": "text", "v/gone/file": "text", "v/open/file": "text" });
  await admin.snapshots.create({ path: "v", name: "s" });
  await tree(bob, "v/.snapshots/s/");
  const read = (name) => outcome(bob.files.readFile(`v/.snapshots/s/${name}/file`));
  const readAll = async () => [await read("d"), await read("gone"), await read("open")];
  await admin.access.set({ path: "v/d", who: "bob", rights: "r", deny: true });
  expect([await readAll(), await bob.files.readdir("v/.snapshots/s/d")]).toEqual([["EACCES", "ok", "ok"], ["file"]]);

  // By now Bob has no session with the volume.
  await world.wait(20 * 60_000);
  await admin.access.set({ path: "v/gone", who: "bob", rights: "r", deny: true });
  await ann.files.rm("v/gone", { recursive: true });
  await ann.files.sync();
  expect(await readAll()).toEqual(["EACCES", "EACCES", "ok"]);
  await goOffline(world, bob);
  await bob.restart("close");
  expect(await readAll()).toEqual(["EACCES", "EACCES", "ok"]);
});

withTeam("leaving a team closes a release below its lists, which costs no round trip", async (team) => {
  const { world, ann, bob, admin } = team;
  await put(ann, { "top/a/file": "text" });
  await admin.people.changeTeam({ team: "staff", how: "create", members: ["bob"] });
  await admin.access.set({ path: "top", who: "staff", rights: "read", only: true });
  await admin.snapshots.create({ path: "", name: "s" });
  await admin.volumes.release({ path: "", snapshot: "s", to: "tools" });
  const use = await inside(bob, "tools/top/a");
  await admin.access.set({ path: "top/a", who: "bob", rights: "r", deny: true });
  expect((await cost(world, bob, async () => expect(await use()).toEqual(OPEN))).ms).toBe(0);
  await admin.people.changeTeam({ team: "staff", how: "drop", members: ["bob"] });
  expect(await use()).toEqual(CLOSED);
});
