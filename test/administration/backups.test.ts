import { expect } from "vitest";
import { World } from "../../src/lab/world.js";
import { readWholeFile, replaceFile } from "../../src/platform/disk.js";
import { KB, MB, noise, numbered, outcome, prose, put, tree } from "../support/scenario.js";
import { withTeam } from "./team.js";

/** Everything about a tree that a restore must keep. */
async function portrait({ files }, path) {
  const { mode, uid, gid, nlink, size, mtimeMs, atimeMs } = await files.lstat(path);
  const self = { mode, uid, gid, nlink, size, mtimeMs, atimeMs };
  if ((await files.lstat(path)).isSymbolicLink()) return { ...self, target: await files.readlink(path) };
  const { entries } = await files.admin.access.list({ path });
  const xattrs = await Promise.all(
    (await files.listXattrs(path)).map(async (name) => [name, await files.getXattr(path, name)]),
  );
  if ((await files.lstat(path)).isFile())
    return { ...self, entries, xattrs, contents: size > 10 * MB ? "" : await files.readFile(path, "base64") };
  const inside = {};
  for (const name of await files.readdir(path)) inside[name] = await portrait({ files }, `${path}/${name}`);
  return { ...self, entries, xattrs, inside };
}

function stoppedAt(pattern) {
  const stop = new AbortController();
  return { signal: stop.signal, report: ({ text }) => pattern.test(text) && stop.abort() };
}

async function furnish(ann) {
  const { files } = ann;
  await put(ann, {
    "v/empty": "",
    "v/a/small": "text",
    "v/a/large": noise(2 * MB, 1),
    "v/z/prose": prose(700 * KB, 2),
    "v/é": "é",
  });
  await files.mkdir("v/hollow", { mode: 0o750 });
  await files.symlink("a/small", "v/link");
  await files.link("v/z/prose", "v/a/second");
  await files.writeFile("v/sparse", "start");
  await files.truncate("v/sparse", 200 * MB);
  await files.chmod("v/a/small", 0o400);
  await files.utimes("v/a/large", 1000, 2000);
  await files.setXattr("v/a", "user.note", "on a folder");
  await files.setXattr("v/empty", "user.note", "on a file");
  await files.admin.access.set({ path: "v/z", who: "bob", rights: "r", deny: true });
  await files.sync();
}

withTeam(
  "a dump restored into an empty server's root, or as a new volume, is identical",
  async ({ ann, bob, admin }) => {
    await admin.volumes.create({ name: "v", path: "v" });
    await furnish(ann);
    await admin.volumes.quota({ path: "v", bytes: 500 * MB });
    expect(await outcome(bob.client.admin.backups.backUp({ path: "v", file: "/cache/x" }))).toBe("EPERM");
    const totals = await admin.backups.backUp({ path: "v", file: "/full" });
    expect([totals.files, totals.directories, totals.fileBytes < 3 * MB]).toEqual([6, 4, true]);
    const expected = await portrait(ann, "v");

    await admin.backups.restore({ files: ["/full"], path: "copy" });
    expect(await portrait(ann, "copy")).toEqual(expected);
    expect(await outcome(bob.files.readFile("copy/a/second"))).toBe("EACCES");
    expect(
      (await admin.volumes.list()).volumes.map(({ name, quotaBytes, snapshots }) => [name, quotaBytes, snapshots]),
    ).toEqual([
      ["copy", 500 * MB, 0],
      ["root", undefined, 0],
      ["v", 500 * MB, 0],
    ]);

    const dump = readWholeFile(ann.host.boot().disk, "/full");
    const restored = await new World(2).run(async (other) => {
      const zoe = await other.laptop("zoe", undefined, {}, { admin: true });
      await replaceFile(zoe.host.boot().disk, "/full", dump);
      await zoe.client.admin.backups.restore({ files: ["/full"], path: "" });
      return portrait(zoe, "/");
    });
    expect(restored).toEqual(expected);
  },
);

withTeam(
  "an incremental dump has only new contents, and a chain restores in its order alone",
  async ({ world, ann, bob, admin }) => {
    await put(ann, { large: noise(MB, 1), gone: "gone", "d/edited": "old" });
    await admin.access.set({ path: "d", who: "bob", rights: "all", only: true });
    await admin.backups.backUp({ path: "", file: "/0" });
    await bob.files.rename("large", "d/moved");
    await bob.files.unlink("gone");
    await put(bob, { "d/edited": "new" });
    expect((await admin.backups.backUp({ path: "", file: "/1", since: "/0" })).fileBytes).toBeLessThan(2 * KB);
    await put(bob, { added: noise(MB, 2) });
    const expected = await tree(bob);
    const dumping = admin.backups.backUp({ path: "", file: "/2", since: "/1" });
    await world.wait(250);
    await world.stopServer("kill");
    await world.startServer();
    await dumping;

    for (const files of [["/2"], ["/0", "/2"], ["/1", "/0"]])
      await expect(admin.backups.restore({ files, path: "r" })).rejects.toThrow(/give the full dump first/);
    await expect(admin.backups.restore({ files: ["/0"], path: "" })).rejects.toThrow(/exists/);
    await expect(admin.backups.backUp({ path: "", file: "/0" })).rejects.toThrow(/replaces nothing/);
    await admin.backups.restore({ files: ["/0", "/1", "/2"], path: "r" });
    expect(Object.values(await tree(bob, "r/"))).toEqual(Object.values(expected));
    await expect(admin.backups.backUp({ path: "r", file: "/3", since: "/2" })).rejects.toThrow(/another volume/);
  },
);

withTeam("a dump that is cut off or damaged anywhere is refused, and nothing is made", async ({ ann, admin }) => {
  await put(ann, { a: "some text", "d/b": "more text" });
  await admin.backups.backUp({ path: "", file: "/dump" });
  const { disk } = ann.host.boot();
  const dump = readWholeFile(disk, "/dump");
  const spoilt = [Buffer.concat([dump, Buffer.from("x")]), Buffer.from("mfs dump, format 2\n")];
  for (let at = 0; at < dump.length; at += 3)
    spoilt.push(dump.subarray(0, at), Buffer.from(dump.map((byte, index) => (index === at ? byte ^ 1 : byte))));
  for (const bytes of spoilt) {
    await replaceFile(disk, "/bad", bytes);
    await expect(admin.backups.restore({ files: ["/bad"], path: "r" })).rejects.toThrow(
      /^\/bad (is cut off|is damaged|is not an|has dump format)/,
    );
  }
  expect([await ann.files.readdir("/"), (await admin.volumes.list()).volumes.length]).toEqual([["a", "d"], 1]);
});

withTeam("an interrupted backup or restore leaves nothing behind", async ({ ann, admin }) => {
  await put(ann, { a: noise(3 * MB, 1), b: noise(20 * MB, 2) });
  expect(await outcome(admin.backups.backUp({ path: "", file: "/dump" }, stoppedAt(/files/)))).toBe("EINTR");
  expect(ann.host.disk.paths("/").filter((path) => path.startsWith("/dump"))).toEqual([]);
  await admin.backups.backUp({ path: "", file: "/dump" });
  expect(await outcome(admin.backups.restore({ files: ["/dump"], path: "r" }, stoppedAt(/restoring/)))).toBe("EINTR");
  expect((await admin.volumes.list()).volumes).toMatchObject([{ name: "root", snapshots: 0 }]);
});

withTeam(
  "an interrupted restore puts an empty volume back as it was, but for what others wrote",
  async ({ ann, bob, admin }) => {
    await put(ann, { ...Object.fromEntries(numbered(200, "a/b/").map((path) => [path, "x"])), z: noise(2 * MB, 1) });
    await admin.backups.backUp({ path: "", file: "/dump" });
    await admin.volumes.create({ name: "v", path: "v" });
    await admin.volumes.quota({ path: "v", bytes: 5 * MB });
    const state = async () => [await admin.access.list({ path: "v" }), await admin.volumes.quota({ path: "v" })];
    const before = await state();
    const restore = (job) => admin.backups.restore({ files: ["/dump"], path: "v" }, job);
    await expect(admin.backups.restore({ files: ["/missing"], path: "a/v" })).rejects.toThrow(/already; .* --name/);

    // The large file comes in the root's listing, before the small ones, of which some have been committed by then.
    const late = () => {
      const stop = new AbortController();
      return {
        signal: stop.signal,
        report: ({ text, done }) => /restoring/.test(text) && done === 2 * MB + 199 && stop.abort(),
      };
    };
    expect(await outcome(restore(late()))).toBe("EINTR");
    expect([await state(), await ann.files.readdir("v"), await bob.files.readdir("v")]).toEqual([before, [], []]);

    const job = late();
    let writing: Promise<void> | undefined;
    const report = (step) => {
      if (/restoring/.test(step.text)) writing ??= put(ann, { "v/mine": "kept" });
      job.report(step);
    };
    await expect(restore({ ...job, report })).rejects.toThrow(/part filled/);
    await writing;
    expect(await tree(ann, "v/")).toEqual({ "v/mine": "kept" });
  },
);
