import { expect } from "vitest";
import { BATCHES_AT_ONCE } from "../../src/cachemgr/dump/commits.js";
import { PART_BYTES } from "../../src/cachemgr/dump/dumper.js";
import { cost, KB, MB, noise, numbered, outcome, put, tree, until } from "../support/scenario.js";
import { withTeam } from "./team.js";

/** Makes `/dump`, which takes more batches to restore than travel at once, and returns what it holds. */
async function dump({ ann, admin }) {
  const small = numbered(((BATCHES_AT_ONCE + 1) * 4 * PART_BYTES) / (64 * KB) + 1, "source/a/b/");
  await admin.volumes.create({ name: "source", path: "source" });
  await put(ann, {
    ...Object.fromEntries(small.map((path) => [path, "x"])),
    "source/z/y/large": noise(100 * KB, 1),
  });
  // Large attributes fill a batch soonest.
  const value = Buffer.alloc(64 * KB);
  for (const path of small) await ann.files.setXattr(path, "user.padding", value);
  await ann.files.link("source/z/y/large", "source/second");
  await admin.access.set({ path: "source/a/b", who: "everyone", rights: "read" });
  await admin.backups.backUp({ path: "source", file: "/dump" });
  return Object.values(await tree(ann, "source/"));
}

const restore = ({ ann }, path, job = {}, file = "/dump") =>
  ann.client.admin.backups.restore({ files: [file], path }, job);

const unfinished = async ({ ann }) =>
  (await ann.client.admin.volumes.list()).volumes.filter(({ restoring }) => restoring).map(({ name }) => name);

/** Starts a restore, and returns when it has reached the linked file, which comes after the first batch. */
async function midway(team, path) {
  let doneBytes = 0;
  const report = ({ text, done }) => {
    if (/restoring/.test(text)) doneBytes = done;
  };
  const failure = restore(team, path, { report }).catch(({ message }) => message);
  await until(team.world, () => doneBytes > KB);
  return { failure };
}

withTeam(
  "a restore in place whose mount dies is finished by running it again, which harms no newer file",
  async (team) => {
    const { ann, bob, admin } = team;
    const expected = await dump(team);
    await admin.backups.backUp({ path: "source", file: "/other" });
    await admin.volumes.create({ name: "v", path: "v" });
    await midway(team, "v");
    await expect(restore(team, "v")).rejects.toThrow(/filling that volume now|exists/);
    await ann.restart("kill");
    expect([await unfinished(team), await outcome(bob.files.readdir("v"))]).toEqual([["v"], "EACCES"]);

    await expect(restore(team, "v", {}, "/other")).rejects.toThrow(/unfinished restore of other dumps/);
    const [edited] = await ann.files.readdir("v/a/b");
    await put(ann, { [`v/a/b/${edited}`]: "y" });
    await expect(restore(team, "v")).rejects.toThrow(`a/b/${edited} has been written since`);
    await ann.files.rename(`v/a/b/${edited}`, "v/a/mine");
    await expect(restore(team, "v")).rejects.toThrow("a/mine has been written since");
    await ann.files.unlink("v/a/mine");
    await restore(team, "v");
    expect([Object.values(await tree(bob, "v/")), await unfinished(team)]).toEqual([expected, []]);
    await expect(restore(team, "v")).rejects.toThrow(/that path exists/);
  },
);

withTeam("a restore whose server is lost says so, and a second that is stopped puts the volume back", async (team) => {
  const { world, ann, bob, admin } = team;
  await dump(team);
  await admin.volumes.create({ name: "v", path: "v" });
  await admin.volumes.quota({ path: "v", bytes: 5 * MB });
  const state = async () => [await admin.access.list({ path: "v" }), await admin.volumes.quota({ path: "v" })];
  const before = await state();
  const { failure } = await midway(team, "v");
  await world.stopServer("power");
  expect(await failure).toMatch(/part filled and closed to others, so run the same command again/);
  await world.startServer();
  await world.wait(30_000);
  expect(await ann.files.readdir("v")).not.toEqual([]);

  const stop = new AbortController();
  const job = { signal: stop.signal, report: ({ text }) => /restoring/.test(text) && stop.abort() };
  expect(await outcome(restore(team, "v", job))).toBe("EINTR");
  expect([await state(), await bob.files.readdir("v"), await unfinished(team)]).toEqual([before, [], []]);
});

withTeam("a restore goes on in order after its server has restarted", async (team) => {
  const expected = await dump(team);
  const { failure } = await midway(team, "copy");
  await team.world.stopServer("power");
  await team.world.startServer();
  expect(await failure).toMatchObject({ directories: 5 });
  expect(Object.values(await tree(team.bob, "copy/"))).toEqual(expected);
});

withTeam("a restore of many files does not wait a round trip for each batch", async (team) => {
  const { world, ann, admin } = team;
  await put(ann, Object.fromEntries(numbered(2000, "source/").map((path) => [path, "x"])));
  await admin.backups.backUp({ path: "", file: "/dump" });
  ann.host.interface.reshape("10MB/s,1000ms");
  // Its twelve batches in turn would make that 28 round trips.
  expect((await cost(world, ann, () => restore(team, "copy"))).ms).toBeLessThan(22_000);
});

withTeam("a new volume that a lost restore has left unattached is finished too", async (team) => {
  const expected = await dump(team);
  await midway(team, "copy");
  await team.ann.restart("kill");
  expect(await unfinished(team)).toEqual(["copy"]);
  await restore(team, "copy");
  expect([Object.values(await tree(team.bob, "copy/")), await unfinished(team)]).toEqual([expected, []]);
});
