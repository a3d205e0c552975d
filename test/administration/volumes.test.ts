import { expect } from "vitest";
import {
  cost,
  goOffline,
  KB,
  MB,
  MINUTE,
  noise,
  outcome,
  put,
  SLOW,
  tree,
  until,
  wholeFile,
} from "../support/scenario.js";
import { packBytes, withTeam } from "./team.js";

withTeam("a volume is attached anywhere, and programs see only a directory", async ({ ann, bob, admin }) => {
  await ann.files.mkdir("home");
  expect(await tree(bob)).toEqual({ "home/": "" });
  await admin.volumes.create({ name: "outer", path: "home/outer" });
  await admin.volumes.create({ name: "inner", path: "home/outer/inner" });
  await put(bob, { "home/outer/a": "a", "home/outer/inner/d/b": "b" });
  await ann.files.rename("home", "users");
  expect(await tree(ann)).toEqual({ "users/outer/a": "a", "users/outer/inner/d/b": "b" });
  const { files } = ann;
  const attempts = [
    files.rename("users/outer/a", "a"),
    files.link("users/outer/a", "a"),
    files.rmdir("users/outer/inner"),
    files.rename("users/outer", "users/x"),
  ];
  expect(await Promise.all(attempts.map(outcome))).toEqual(["EXDEV", "EXDEV", "EBUSY", "EBUSY"]);

  await files.sync();
  await admin.volumes.rename({ name: "inner", to: "nested" });
  expect((await admin.volumes.list()).volumes.map(({ name, path, files }) => [name, path, files])).toEqual([
    ["nested", "users/outer/inner", 1],
    ["outer", "users/outer", 1],
    ["root", "", 0],
  ]);
  expect(await outcome(admin.volumes.attach({ name: "nested", path: "twice" }))).toBe("EBUSY");
  await admin.volumes.detach({ path: "users/outer/inner" });
  await admin.volumes.attach({ name: "nested", path: "top" });
  expect(await tree(bob)).toEqual({ "top/d/b": "b", "users/outer/a": "a" });
});

withTeam("work in a volume goes on offline, through restarts of both sides", async ({ world, ann, bob, admin }) => {
  await admin.volumes.create({ name: "v", path: "v" });
  await admin.volumes.create({ name: "unseen", path: "unseen" });
  await put(ann, { "v/file": "first", root: "first" });
  await bob.files.readdir("/");
  await bob.files.readFile("v/file");
  await goOffline(world, bob);
  await bob.files.writeFile("v/file", "Bob's");
  await bob.files.writeFile("v/new", "new");
  await bob.restart("kill");
  const { ms } = await cost(world, bob, async () => {
    expect([await bob.files.readFile("v/new", "utf8"), (await bob.files.stat("unseen")).isDirectory()]).toEqual([
      "new",
      true,
    ]);
  });
  expect(ms).toBeLessThan(3100);
  await put(ann, { "v/file": "Ann's" });
  await world.stopServer("power");
  await world.startServer();
  bob.cut(false);
  await bob.files.sync();
  const [conflict] = await ann.client.conflicts();
  expect([conflict.original, await ann.files.readFile(conflict.path, "utf8")]).toEqual(["v/file", "Bob's"]);
  await ann.client.settle(conflict.id, "copy");
  await ann.files.sync();
  await world.wait(100);
  expect(await tree(bob, "v/")).toEqual({ "v/file": "Bob's", "v/new": "new" });
});

withTeam("promises, pulls, locks, groups and pins work in a volume", async ({ world, ann, bob, admin }) => {
  await admin.volumes.create({ name: "v", path: "v" });
  await put(ann, { "v/a": "one", "v/b": "two" });
  await bob.files.pin("/");
  await until(world, () => bob.files.status().pins[0].isCurrent);
  expect((await cost(world, bob, () => tree(bob))).ms).toBe(0);
  await ann.files.writeFile("v/new", "unsent");
  await world.wait(100);
  expect(await bob.files.readFile("v/new", "utf8")).toBe("unsent");
  await (await ann.files.open("v/a")).handle.lock(wholeFile("write"), false);
  expect(await outcome((await bob.files.open("v/a")).handle.lock(wholeFile("write"), false))).toBe("EAGAIN");
  await ann.files.makeGroup("both", ["v/a", "v/b"]);
  expect(await bob.files.readGroup("both")).toEqual(["v/a", "v/b"]);
});

withTeam("a read in one volume goes ahead of an upload to another", async ({ world, ann, admin }) => {
  await admin.volumes.create({ name: "v", path: "v" });
  await put(ann, { "v/small": noise(8 * KB, 1) });
  const carol = await world.laptop("carol", SLOW);
  await carol.files.stat("v/small");
  await carol.files.writeFile("large", noise(4 * MB, 2));
  await world.wait(5000);
  expect((await cost(world, carol, () => carol.files.readFile("v/small"))).ms).toBeLessThan(250);
});

withTeam(
  "an unused volume's session ends, and what it changes meanwhile is still seen",
  async ({ world, ann, bob, admin }) => {
    await admin.volumes.create({ name: "v", path: "v" });
    await put(ann, { "v/file": "old" });
    await tree(bob);
    const renewals = () => bob.client.monitor.measurements().calls.made.renew.count;
    await world.wait(16 * MINUTE);
    const before = renewals();
    await world.wait(MINUTE);
    expect(renewals() - before).toBe(3);
    await put(ann, { "v/file": "new" });
    expect(await tree(bob)).toEqual({ "v/file": "new" });
  },
);

withTeam(
  "removing a volume frees its space, and a laptop keeps what it had not sent",
  async ({ world, ann, bob, admin }) => {
    await admin.volumes.create({ name: "v", path: "v" });
    await put(ann, { "v/file": noise(MB, 1) });
    await bob.files.readdir("v");
    await goOffline(world, bob);
    await bob.files.writeFile("v/late", "late");
    expect([await outcome(admin.volumes.remove({ name: "v" })), await ann.files.readdir("/")]).toEqual([
      "ENOTEMPTY",
      ["v"],
    ]);
    expect(await outcome(admin.volumes.remove({ name: "root", force: true }))).toBe("EBUSY");
    await admin.volumes.remove({ name: "v", force: true });
    await world.wait(1000);
    expect([packBytes(world), await tree(ann)]).toEqual([0, {}]);
    bob.cut(false);
    await expect(bob.files.sync()).rejects.toThrow(/v\/late/);
    await bob.client.discard();
    await put(bob, { other: "fine" });
  },
);

withTeam("a quota shows as the volume's size, and refuses a write early", async ({ world, ann, bob, admin }) => {
  await admin.volumes.create({ name: "v", path: "v" });
  await put(bob, { "v/a": noise(600 * KB, 1) });
  expect(await admin.volumes.quota({ path: "v", bytes: MB })).toEqual({
    volume: "v",
    usedBytes: 600 * KB,
    quotaBytes: MB,
  });
  expect(bob.client.fs.capacity((await bob.files.stat("v")).ino)).toEqual({ totalBytes: MB, freeBytes: 424 * KB });
  expect(await outcome(bob.files.writeFile("v/b", noise(500 * KB, 2)))).toBe("EDQUOT");
  expect(await outcome(bob.files.truncate("v/a", 2 * MB))).toBe("EDQUOT");
  await put(bob, { "v/a": noise(700 * KB, 3), outside: noise(2 * MB, 4) });

  await goOffline(world, bob);
  await bob.restart("close");
  await bob.files.writeFile("v/b", noise(300 * KB, 5));
  expect(await outcome(bob.files.writeFile("v/c", noise(100 * KB, 6)))).toBe("EDQUOT");
  await put(ann, { "v/first": noise(200 * KB, 7) });
  bob.cut(false);
  await expect(bob.files.sync()).rejects.toThrow(/v\/b.*EDQUOT/);
  await bob.files.unlink("v/a");
  await bob.files.writeFile("v/c", noise(400 * KB, 6));
  await bob.files.sync();
  expect((await admin.volumes.quota({ path: "v" })).usedBytes).toBe(900 * KB);
});
