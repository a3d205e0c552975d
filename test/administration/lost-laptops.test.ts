/** A delete that has reached the server ahead of what was to take its file's place. */
import { expect } from "vitest";
import type { Files } from "../../src/library/files.js";
import { MAX_REPRIEVE_MS } from "../../src/server/reprieves.js";
import { repeat, version } from "../support/saving.js";
import { KB, MB, MINUTE, newcomer, noise, put, SLOW, tree } from "../support/scenario.js";
import { packBytes, withTeam } from "./team.js";

const NEW = noise(2 * MB);

/** Each begins with `d/doc`. */
const WORK: Record<string, (files: Files) => Promise<unknown>> = {
  gzip: async (files) => {
    await files.writeFile("d/doc.gz", NEW);
    await files.unlink("d/doc");
  },
  "a save under another name, twice": async (files) => {
    await files.writeFile("d/copy", NEW);
    await files.unlink("d/doc");
    await files.writeFile("d/temporary", noise(2 * MB, 2));
    await files.rename("d/temporary", "d/copy");
  },
  "a move to another folder by copying": async (files) => {
    await files.writeFile("doc", NEW);
    await files.rm("d", { recursive: true });
  },
};

async function halfway({ world, ann }, work) {
  const cat = await world.laptop("cat", SLOW);
  await put(cat, { "d/doc": "old" });
  await tree(ann);
  await work(cat.files);
  await world.wait(3000);
  cat.cut();
  return cat;
}

for (const [name, work] of Object.entries(WORK))
  withTeam(`${name}: the old file comes back when the lost laptop is revoked`, async ({ world, ann, admin }) => {
    await halfway({ world, ann }, work);
    await world.wait(30 * MINUTE);
    expect(Object.values(await tree(ann))).not.toContain("old");
    await admin.people.revoke({ device: "cat" });
    await world.wait(3 * MINUTE);
    const copy = Object.keys(await tree(ann)).find((path) => path.startsWith("d/doc.conflict-cat"))!;
    await ann.client.settle((await ann.client.conflicts()).find(({ path }) => path === copy)!.id, "copy");
    await ann.files.sync();
    expect(await tree(await newcomer(world))).toEqual({ "d/doc": "old" });
  });

withTeam(
  "it also comes back when the laptop has been away for a month",
  async ({ world, ann, bob }) => {
    const cat = await halfway({ world, ann }, WORK.gzip);
    for (const laptop of [ann, bob, cat]) await laptop.stop("kill");
    await world.stopServer("close");
    await world.wait(MAX_REPRIEVE_MS - 60 * MINUTE);
    await world.startServer();
    await world.wait(5 * MINUTE);
    const reader = await newcomer(world);
    expect(await tree(reader)).toEqual({ "d/": "" });
    await world.wait(60 * MINUTE);
    expect(Object.values(await tree(reader))).toEqual(["old"]);
  },
  2 * MAX_REPRIEVE_MS,
);

for (const end of ["stays", "unmounts"])
  withTeam(`nothing is kept of a laptop that has caught up and ${end}`, async ({ world, ann, admin }) => {
    const cat = await world.laptop("cat", "1MB/s,50ms");
    await put(cat, { "d/doc": noise(8 * MB, 3) });
    await ann.files.readdir("d");
    await WORK.gzip!(cat.files);
    await cat.files.sync();
    if (end === "stays") await world.wait(30_000);
    await cat.stop(end === "stays" ? "kill" : "close");
    await admin.people.revoke({ device: "cat" });
    await world.wait(30 * MINUTE);
    expect(await ann.files.readdir("d")).toEqual(["doc.gz"]);
    if (end === "unmounts") expect(packBytes(world)).toBeLessThan(3 * MB);
  });

withTeam("a file that a new one has replaced stays deleted", async ({ world, ann, admin }) => {
  await halfway({ world, ann }, async (files) => {
    await files.writeFile("backlog", NEW);
    await files.unlink("d/doc");
  });
  await put(ann, { "d/doc": "new" });
  await admin.people.revoke({ device: "cat" });
  await world.wait(3 * MINUTE);
  expect(await tree(ann)).toEqual({ "d/doc": "new" });
});

/** Cat moves `v/doc` to the root volume by copying, and the delete arrives first. */
async function amidMove({ world, ann, admin }) {
  await admin.volumes.create({ name: "v", path: "v" });
  const cat = await world.laptop("cat", SLOW);
  await put(cat, { "v/doc": "old" });
  await cat.files.writeFile("doc", NEW);
  await cat.files.unlink("v/doc");
  await world.wait(2000);
  const afterRevoking = async () => {
    await admin.people.revoke({ device: "cat" });
    await world.wait(3 * MINUTE);
    return Object.values(await tree(ann, "v/")).filter(Boolean);
  };
  return { cat, afterRevoking };
}

withTeam("a volume keeps a file whose successor is unsent in another, past an unmount", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await cat.stop("close");
  expect(await afterRevoking()).toEqual(["old"]);
});

withTeam("a volume hears that a laptop has caught up, although that has restarted and not entered it", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await cat.restart("kill");
  await cat.files.sync();
  await team.world.wait(2000);
  await cat.stop("kill");
  await team.world.stopServer("kill");
  await team.world.startServer();
  expect(await afterRevoking()).toEqual([]);
});

withTeam("a laptop whose save a quota has refused has not caught up", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await team.admin.volumes.quota({ path: "", bytes: 1000 });
  expect((await cat.client.sync()).refused).toHaveLength(1);
  await team.world.wait(3 * MINUTE);
  await cat.stop("kill");
  expect(await afterRevoking()).toEqual(["old"]);
});

withTeam("a symbolic link under a file's name is no successor to it", async (team) => {
  await halfway(team, async (files) => {
    await files.writeFile("doc", NEW);
    await files.unlink("d/doc");
    await files.symlink("../doc", "d/doc");
  });
  await team.admin.people.revoke({ device: "cat" });
  await team.world.wait(3 * MINUTE);
  const copy = (await team.ann.files.readdir("d")).find((name) => name !== "doc");
  expect(await team.ann.files.readFile(`d/${copy}`, "utf8")).toBe("old");
});

withTeam("a volume that looks empty is not removed while it keeps a file", async (team) => {
  const { cat } = await amidMove(team);
  await expect(team.admin.volumes.remove({ name: "v" })).rejects.toThrow("unsent work");
  await cat.files.sync();
  await team.world.wait(3 * MINUTE);
  await team.admin.volumes.remove({ name: "v" });
});

withTeam("a volume hears at once of a sync", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await cat.files.sync();
  await team.world.wait(400);
  cat.cut();
  expect(await afterRevoking()).toEqual([]);
});

withTeam("a volume that has long been left hears of an unmount", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await team.admin.volumes.quota({ path: "", bytes: 1000 });
  await team.world.wait(20 * MINUTE);
  await cat.client.discard();
  await cat.stop("close");
  expect(await afterRevoking()).toEqual([]);
});

withTeam("a refused save does not keep what was written after it", async (team) => {
  const { cat, afterRevoking } = await amidMove(team);
  await team.admin.volumes.quota({ path: "", bytes: 1000 });
  await cat.files.writeFile("v/built", "later");
  await cat.client.sync();
  await cat.files.unlink("v/built");
  await team.world.wait(3 * MINUTE);
  await cat.stop("kill");
  expect(await afterRevoking()).toEqual(["old"]);
});

withTeam(
  "a laptop that was here yesterday is not lost, however old its delete",
  async (team) => {
    const { world, ann, bob } = team;
    const { cat } = await amidMove(team);
    await team.admin.volumes.quota({ path: "", bytes: 1000 });
    for (const laptop of [ann, bob, cat]) await laptop.stop("close");
    await world.stopServer("close");
    await world.wait(MAX_REPRIEVE_MS - 60 * MINUTE);
    await world.startServer();
    await cat.start();
    await cat.files.readdir("v");
    await cat.stop("close");
    await world.wait(120 * MINUTE);
    expect(await tree(await newcomer(world), "v/")).toEqual({ "v/": "" });
  },
  2 * MAX_REPRIEVE_MS,
);

withTeam(
  "a recent checkpoint comes back, although each was deleted before it could be sent",
  async ({ world, ann, admin }) => {
    const cat = await world.laptop("cat", SLOW);
    const saving = repeat(world, 1000, async (number) => {
      await cat.files.writeFile(`checkpoint${number}`, version(number, 512 * KB));
      await cat.files.rm(`checkpoint${number - 2}`, { force: true });
    });
    await world.wait(40_000);
    await saving.stop();
    await cat.stop("kill");
    await admin.people.revoke({ device: "cat" });
    await world.wait(3 * MINUTE);
    const numbers = Object.values(await tree(ann)).map((text) => Buffer.from(text, "latin1").readUInt32LE());
    expect(Math.max(...numbers)).toBeGreaterThan(20);
  },
);

withTeam("a laptop that is always behind has only its latest deletes kept", async ({ world, ann, admin }) => {
  const cat = await world.laptop("cat", "8KB/s,50ms");
  await cat.files.writeFile("backlog", noise(40 * KB));
  await put(ann, Object.fromEntries(Array.from({ length: 50 }, (_, index) => [`d/f${index + 1}`, "old"])));
  await tree(cat, "d/");
  await tree(ann, "d/");
  const saving = repeat(world, 2000, async (number) => {
    await cat.files.writeFile("busy", version(number, 30 * KB));
    if (number % 30 === 0) await cat.files.unlink(`d/f${number / 30}`);
  });
  await world.wait(45 * MINUTE);
  cat.cut();
  await saving.stop();
  await admin.people.revoke({ device: "cat" });
  await world.wait(3 * MINUTE);
  const revived = (await ann.files.readdir("d")).filter((name) => name.includes("conflict"));
  const minutes = revived.map((name) => Number.parseInt(name.slice(1), 10));
  expect(Math.min(...minutes)).toBeGreaterThan(15);
  expect(minutes).toEqual(expect.arrayContaining([35, 40]));
});

withTeam(
  "nor does it let go of a file whose successors are all deleted before they are sent",
  async ({ world, ann, admin }) => {
    const cat = await world.laptop("cat", "8KB/s,50ms");
    await put(cat, { "d/v0": "old" });
    await tree(ann);
    for (let index = 0; index < 60; index++) await cat.files.writeFile(`backlog${index}`, noise(60 * KB, 1000 + index));
    const saving = repeat(world, 8000, async (number) => {
      await cat.files.writeFile(`more${number}`, version(number, 64 * KB));
      if (number % 40 !== 1) return;
      await cat.files.writeFile(`d/v${(number + 39) / 40}`, "new");
      await cat.files.unlink(`d/v${(number - 1) / 40}`);
    });
    await world.wait(32 * MINUTE);
    cat.cut();
    await saving.stop();
    await admin.people.revoke({ device: "cat" });
    await world.wait(3 * MINUTE);
    expect(Object.values(await tree(ann, "d/"))).toEqual(["old"]);
  },
);

withTeam("a small disk keeps only a laptop's oldest deletes", async ({ world, ann, admin }) => {
  const cat = await world.laptop("cat", SLOW);
  const paths = ["d/a", "d/b", "d/c", "d/d"];
  await put(ann, Object.fromEntries(paths.map((path, index) => [path, noise(4 * MB, index + 5)])));
  await cat.files.readdir("d");
  await cat.files.writeFile("backlog", NEW);
  for (const path of paths) await cat.files.unlink(path);
  await world.wait(3000);
  cat.cut();
  const { disk } = world.serverHost;
  disk.capacityBytes = disk.usedBytes + 7 * MB;
  await world.wait(10 * MINUTE);
  await admin.people.revoke({ device: "cat" });
  await world.wait(3 * MINUTE);
  expect((await ann.files.readdir("d")).map((name) => name[0]).sort()).toEqual(["a", "b"]);
});
