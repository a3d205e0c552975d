/** Administration while other things are going on. */
import { expect } from "vitest";
import { DATA_DIRECTORY } from "../../src/lab/world.js";
import { FAST, KB, MB, MINUTE, noise, outcome, put, tree } from "../support/scenario.js";
import { withTeam } from "./team.js";

withTeam("a dump cannot add to one that the server has been put back to before", async ({ world, ann, bob, admin }) => {
  await bob.stop("close");
  const everything = { from: "\u0001", to: "\u00ff" };
  const openData = () => world.serverHost.boot().openDatabase(`${DATA_DIRECTORY}/meta.db`);
  await admin.backups.backUp({ path: "", file: "/before" });
  const copy = openData().scan(everything);
  await put(ann, { empty: "" });
  await admin.backups.backUp({ path: "", file: "/after" });
  await ann.stop("close");
  await world.stopServer("close");
  const database = openData();
  database.write([...database.scan(everything).map(([key]) => [key, undefined] as const), ...copy]);
  await world.startServer();
  const cat = await world.laptop("cat", FAST, {}, { admin: true });
  for (const path of ["/before", "/after"]) {
    const from = ann.host.boot().disk.open(path, "read");
    const data = Buffer.alloc(from.size());
    from.read(data, 0);
    cat.client.platform.disk.open(path, "create").write(data, 0);
  }
  const addTo = (since: string) => cat.client.admin.backups.backUp({ path: "", file: `${since}.more`, since });
  await expect(addTo("/after")).rejects.toThrow(/put back .* make a full dump/);
  expect(await outcome(addTo("/before"))).toBe("ok");
});

for (const isStopped of [false, true])
  withTeam(
    `a restore that is ${isStopped ? "stopped" : "finished"} knows its volume after a rename`,
    async ({ ann, admin }) => {
      await admin.volumes.create({ name: "old", path: "old" });
      await put(ann, { "old/large": noise(4 * MB) });
      await admin.backups.backUp({ path: "old", file: "/dump" });
      await put(ann, { "old/later": "the only copy" });
      await admin.volumes.detach({ path: "old" });
      const stop = new AbortController();
      const restoring = outcome(admin.backups.restore({ files: ["/dump"], path: "new" }, { signal: stop.signal }));
      while (!(await admin.volumes.list()).volumes.some(({ name }) => name === "new"));
      await admin.volumes.rename({ name: "new", to: "restored" });
      await admin.volumes.rename({ name: "old", to: "new" });
      if (isStopped) stop.abort();
      expect(await restoring).toBe(isStopped ? "EINTR" : "ok");
      const { volumes } = await admin.volumes.list();
      expect(volumes.map(({ name, path }) => [name, path])).toEqual([
        ["new", undefined],
        ...(isStopped ? [] : [["restored", "new"]]),
        ["root", ""],
      ]);
    },
  );

withTeam("backups and snapshots make no daily snapshot due", async ({ world, ann, bob, admin }) => {
  await bob.stop("close");
  await put(ann, { file: "text" });
  await admin.snapshots.keepDaily({ path: "", count: 2 });
  await admin.backups.backUp({ path: "", file: "/dump" });
  await admin.snapshots.create({ path: "", name: "by-hand" });
  await ann.stop("close");
  await world.stopServer("close");
  await world.wait(24 * 60 * MINUTE);
  await world.startServer();
  await world.wait(2 * MINUTE);
  await ann.start();
  const { snapshots } = await ann.client.admin.snapshots.list({ path: "" });
  expect(snapshots.filter(({ isDaily }) => isDaily)).toHaveLength(1);
});

withTeam("a snapshot and a dump name the saves that they lack", async ({ world, ann, admin }) => {
  await put(ann, { thesis: "old" });
  ann.cut();
  await ann.files.writeFile("thesis", noise(200 * KB));
  const cat = await world.laptop("cat", FAST, {}, { admin: true });
  await cat.client.admin.volumes.quota({ path: "", bytes: 1000 });
  ann.cut(false);
  expect(await admin.snapshots.create({ path: "", name: "now" })).toMatchObject({ refused: ["thesis"] });
  expect(await admin.backups.backUp({ path: "", file: "/dump" })).toMatchObject({ refused: ["thesis"] });
});

withTeam(
  "files in a volume come back with the right to list them, after a restart",
  async ({ world, ann, bob, admin }) => {
    await admin.volumes.create({ name: "v", path: "v" });
    await put(ann, { "v/d/one": "1", "v/d/two": "2" });
    await tree(bob);
    await admin.access.set({ path: "v/d", who: "bob", rights: "read", deny: true });
    await bob.restart("close");
    await bob.files.readdir("v");
    await world.wait(2000);
    await bob.stop("close");
    await admin.access.set({ path: "v/d", who: "bob", rights: "none", deny: true });
    await bob.start();
    expect(await bob.files.readFile("v/d/one", "utf8")).toBe("1");
    expect(await bob.files.readdir("v/d")).toEqual(["one", "two"]);
  },
);

withTeam(
  "a save that is refused and given up leaves the version that it had renamed aside",
  async ({ ann, bob, admin }) => {
    await put(bob, { plan: "old" });
    bob.cut();
    await bob.files.rename("plan", "plan~");
    await bob.files.writeFile("plan", noise(200 * KB));
    await bob.files.unlink("plan~");
    await admin.volumes.quota({ path: "", bytes: 1000 });
    bob.cut(false);
    expect((await bob.client.sync()).refused).toMatchObject([{ path: "plan", code: "EDQUOT" }]);
    await bob.client.discard();
    for (const laptop of [ann, bob]) expect(await tree(laptop)).toEqual({ plan: "old" });
  },
);
