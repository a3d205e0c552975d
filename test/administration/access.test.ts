import { expect } from "vitest";
import { cost, goOffline, outcome, put, tree, until, wholeFile } from "../support/scenario.js";
import { withTeam } from "./team.js";

withTeam("a client refuses at once what its rights do not give, offline too", async ({ world, ann, bob, admin }) => {
  await put(ann, { "d/file": "text", "d/sub/inner": "text" });
  await admin.access.set({ path: "d", who: "everyone", rights: "read" });
  await tree(bob);
  await goOffline(world, bob);
  const { files } = bob;
  const file = await files.open("d/file");
  const attempts = () =>
    Promise.all(
      [
        files.writeFile("d/file", "x"),
        files.writeFile("d/new", "x"),
        files.mkdir("d/new"),
        files.unlink("d/file"),
        files.rename("d/file", "moved"),
        files.link("d/file", "link"),
        files.chmod("d/file", 0),
        files.truncate("d/file"),
        file.handle.lock(wholeFile("write"), false),
      ].map(outcome),
    );
  expect((await cost(world, bob, async () => expect(await attempts()).toEqual(Array(9).fill("EACCES")))).ms).toBe(0);
  await files.writeFile("d/sub/inner", "its own list allows this");
  expect(files.status().unsent.updates).toBe(1);
});

withTeam("a change of list or of team reaches a client that has the files cached", async ({ ann, bob, admin }) => {
  await put(ann, { "d/sub/file": "text" });
  await admin.people.changeTeam({ team: "staff", how: "create", members: ["ann", "bob"] });
  await admin.access.set({ path: "d", who: "staff", rights: "write", only: true, recursive: true });
  const read = () => outcome(bob.files.readFile("d/sub/file"));
  expect(await read()).toBe("ok");
  await admin.people.changeTeam({ team: "staff", how: "drop", members: ["bob"] });
  expect([await read(), await outcome(bob.files.readdir("d")), await outcome(bob.files.stat("d"))]).toEqual([
    "EACCES",
    "EACCES",
    "ok",
  ]);
  await admin.people.changeTeam({ team: "staff", how: "add", members: ["bob"] });
  expect(await read()).toBe("ok");
  await admin.access.set({ path: "d/sub", who: "bob", rights: "r", deny: true });
  expect([await read(), await bob.files.readdir("d/sub")]).toEqual(["EACCES", ["file"]]);
  expect(await bob.client.admin.access.list({ path: "d/sub/file" })).toEqual({
    directory: "d/sub",
    entries: [
      { who: "staff", allowed: "rlidwk", denied: "" },
      { who: "bob", allowed: "", denied: "r" },
    ],
    user: "bob",
    rights: "lidwk",
  });
  await bob.files.writeFile("d/sub/file", "replaced unseen");
  await bob.files.sync();
  expect(await tree(ann)).toEqual({ "d/sub/file": "replaced unseen" });
});

withTeam(
  "work that is refused after it was done offline is kept, and goes when the right returns",
  async ({ world, ann, bob, admin }) => {
    await put(ann, { "d/file": "old" });
    await tree(bob);
    await goOffline(world, bob);
    await bob.files.mkdir("d/new");
    await bob.files.writeFile("d/new/draft", "new");
    await bob.files.rename("d/new/draft", "d/new/final");
    await bob.files.writeFile("d/file", "edited");
    await bob.files.writeFile("elsewhere", "fine");
    await admin.access.set({ path: "d", who: "bob", rights: "idw", deny: true });
    bob.cut(false);
    await expect(bob.files.sync()).rejects.toThrow(/d\/new/);
    expect(await tree(ann)).toEqual({ "d/file": "old", elsewhere: "fine" });
    const all = { "d/file": "edited", "d/new/final": "new", elsewhere: "fine" };
    expect(await tree(bob)).toEqual(all);
    await admin.access.set({ path: "d", who: "bob", rights: "none", deny: true });
    await bob.files.sync();
    expect(await tree(ann)).toEqual(all);
  },
);

withTeam("refused work can be given up", async ({ world, ann, bob, admin }) => {
  await put(ann, { "d/file": "old" });
  await tree(bob);
  await goOffline(world, bob);
  await bob.files.writeFile("d/file", "edited");
  await bob.files.writeFile("d/new", "new");
  await admin.access.set({ path: "d", who: "everyone", rights: "read" });
  bob.cut(false);
  expect(await outcome(bob.files.sync())).not.toBe("ok");
  expect(await bob.client.discard()).toBe(3);
  await bob.files.sync();
  expect(await tree(bob)).toEqual({ "d/file": "old" });
});

withTeam("a list waits for the work that was done under the one before", async ({ ann, bob, admin }) => {
  await ann.files.mkdir("d/sub", { recursive: true });
  await ann.files.writeFile("d/file", Buffer.alloc(100_000, "text"));
  await admin.access.set({ path: "d", who: "everyone", rights: "read" });
  await ann.files.sync();
  expect([(await bob.files.stat("d/file")).size, await outcome(bob.files.writeFile("d/sub/x", ""))]).toEqual([
    100_000,
    "ok",
  ]);
});

withTeam("a sync on a revoked device fails, and what is unsent stays", async ({ world, bob, admin }) => {
  await tree(bob);
  await goOffline(world, bob);
  await bob.files.writeFile("unsent", "text");
  const waiting = outcome(bob.files.sync());
  await admin.people.revoke({ device: "bob" });
  bob.cut(false);
  expect([await waiting, await outcome(bob.files.sync())]).toEqual(["EACCES", "EACCES"]);
  expect(await bob.files.readFile("unsent", "utf8")).toBe("text");
});

withTeam("a user has several devices, of which one can be revoked, or all", async ({ world, ann, bob, admin }) => {
  const phone = await world.laptop("phone", undefined, {}, { user: "bob" });
  await admin.people.invite({ user: "carol" });
  await admin.people.revoke({ device: "phone" });
  await until(world, () => /revoked/.test(phone.files.status().link.problem ?? ""), 2000);
  expect(await outcome(phone.files.writeFile("lost", ""))).toBe("EACCES");
  await put(bob, { file: "text" });
  expect(await admin.people.users()).toEqual([
    { name: "ann", admin: true, devices: [{ name: "ann", revoked: false }], invitations: 0 },
    {
      name: "bob",
      admin: false,
      devices: [
        { name: "bob", revoked: false },
        { name: "phone", revoked: true },
      ],
      invitations: 0,
    },
    { name: "carol", admin: false, devices: [], invitations: 1 },
  ]);
  expect(await outcome(admin.people.changeUser({ user: "ann", how: "demote" }))).toBe("EBUSY");
  await admin.people.changeUser({ user: "bob", how: "remove" });
  await until(world, () => /revoked/.test(bob.files.status().link.problem ?? ""), 2000);
  expect(await tree(ann)).toEqual({ file: "text" });
});

withTeam(
  "a user who may not list the root can still mount it, and a pin passes over what is closed",
  async ({ world, ann, bob, admin }) => {
    await put(ann, { "d/open/a": "a", "d/closed/b": "b", "d/unread/c": "c" });
    await admin.access.set({ path: "d/unread", who: "everyone", rights: "l" });
    await admin.access.set({ path: "d/closed", who: "everyone", rights: "none" });
    await bob.files.pin("d");
    await until(world, () => bob.files.status().pins[0].isCurrent);
    expect(await bob.files.availability("d")).toMatchObject({ files: 1, isComplete: true });
    await admin.access.set({ path: "d/unread", who: "bob", rights: "read" });
    await world.wait(2000);
    expect(await bob.files.availability("d")).toMatchObject({ files: 2, isComplete: true });
    await admin.access.set({ path: "", who: "everyone", rights: "none" });
    expect(await outcome((await world.laptop("carol")).files.readdir("/"))).toBe("EACCES");
  },
);
