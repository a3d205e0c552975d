import fc from "fast-check";
import { expect, test } from "vitest";
import { World } from "../../src/lab/world.js";
import { cost, goOffline, KB, MB, MINUTE, noise, outcome, put, tree } from "../support/scenario.js";
import { packBytes, withTeam } from "./team.js";

const HOUR = 60 * MINUTE;

async function within(laptop, directory) {
  return Object.fromEntries(
    Object.entries(await tree(laptop, `${directory}/`)).flatMap(([path, text]) =>
      path === `${directory}/` ? [] : [[path.slice(directory.length + 1), text]],
    ),
  );
}

withTeam(
  "a snapshot is hidden, read-only, and restores a file without sending it",
  async ({ world, ann, bob, admin }) => {
    const plans = noise(MB, 1);
    await put(ann, { "d/plans": plans });
    expect(await admin.snapshots.create({ path: "d", name: "monday" })).toEqual({ path: ".snapshots/monday" });
    await put(ann, { "d/plans": "spoilt" });
    expect([await bob.files.readdir("/"), await bob.files.readdir(".snapshots")]).toEqual([["d"], ["monday"]]);
    const { files } = bob;
    const old = ".snapshots/monday/d/plans";
    const attempts = [
      files.writeFile(old, ""),
      files.unlink(old),
      files.mkdir(".snapshots/x"),
      files.chmod(old, 0),
      files.mkdir(".snapshots"),
      files.rmdir(".snapshots"),
    ];
    expect(await Promise.all(attempts.map(outcome))).toEqual(["EROFS", "EROFS", "EROFS", "EROFS", "EEXIST", "EBUSY"]);
    expect((await files.stat(old)).ino).not.toBe((await files.stat("d/plans")).ino);
    const contents = await files.readFile(old);
    expect((await cost(world, bob, () => put(bob, { "d/plans": contents }))).sent).toBeLessThan(20 * KB);
    expect((await ann.files.readFile("d/plans")).equals(plans)).toBe(true);
    expect(await outcome(admin.snapshots.create({ path: "", name: "monday" }))).toBe("EEXIST");
    await admin.snapshots.remove({ path: "", name: "monday" });
    expect(await outcome(files.stat(old))).toBe("ENOENT");
  },
);

withTeam(
  "a snapshot taken during heavy writing is of one moment, and outlives reclamation",
  async ({ world, ann, bob, admin }) => {
    const FILES = 12;
    const contentsOf = (round, file) => Buffer.concat([Buffer.from(`${round} `), noise(70 * KB, round * FILES + file)]);
    await bob.files.mkdir("d");
    let isWriting = true;
    const writing = (async () => {
      for (let round = 0; isWriting; round++) {
        for (let file = 0; file < FILES; file++) await bob.files.writeFile(`d/${file}`, contentsOf(round, file));
        await bob.files.sync();
      }
    })();
    for (let index = 0; index < 4; index++) {
      await world.wait(370);
      await admin.snapshots.create({ path: "", name: `s${index}` });
    }
    isWriting = false;
    await writing;
    await bob.files.rm("d", { recursive: true });
    await bob.files.sync();
    await admin.snapshots.remove({ path: "", name: "s1" });
    const before = packBytes(world);
    await world.wait(20 * MINUTE);
    expect(packBytes(world)).toBeLessThan(before);
    await world.stopServer("power");
    await world.startServer();

    const carol = await world.laptop("carol");
    for (const name of ["s0", "s2", "s3"]) {
      const rounds = [];
      for (const file of (await carol.files.readdir(`.snapshots/${name}/d`)).map(Number).sort((a, b) => a - b)) {
        const data = await carol.files.readFile(`.snapshots/${name}/d/${file}`);
        rounds.push(Number.parseInt(data.toString("latin1", 0, 8), 10));
        expect(data.equals(contentsOf(rounds.at(-1), file))).toBe(true);
      }
      expect(rounds.length).toBeGreaterThan(0);
      expect(rounds).toEqual(rounds.toSorted((a, b) => b - a));
      expect(rounds[0] - rounds.at(-1)).toBeLessThanOrEqual(1);
    }
    for (const name of ["s0", "s2", "s3"]) await admin.snapshots.remove({ path: "", name });
    await world.wait(20 * MINUTE);
    expect([packBytes(world), ann.files.status().refused]).toEqual([0, []]);
  },
);

test("each snapshot shows what the volume held then, whatever is done and removed later", async () => {
  const path = fc.constantFrom("a", "b", "c", "a/a", "a/b", "b/a", "b/c");
  const step = fc.tuple(
    fc.constantFrom("write", "write", "mkdir", "rm", "rename", "link", "snapshot", "forget"),
    path,
    path,
  );
  let compared = 0;
  const property = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 50 }), (steps) =>
    new World(1).run(async (world) => {
      const ann = await world.laptop("ann", undefined, {}, { admin: true });
      const { files } = ann;
      const taken = new Map();
      for (const [index, [kind, from, to]] of steps.entries()) {
        const actions = {
          write: () => files.writeFile(from, `${index}`),
          mkdir: () => files.mkdir(from),
          rm: () => files.rm(from, { recursive: true }),
          rename: () => files.rename(from, to),
          link: () => files.link(from, to),
          snapshot: async () =>
            taken.set(
              `s${index}`,
              await files.admin.snapshots.create({ path: "", name: `s${index}` }).then(() => tree(ann)),
            ),
          forget: async () => {
            const name = [...taken.keys()][from.length % 2] ?? "none";
            await files.admin.snapshots.remove({ path: "", name });
            taken.delete(name);
            await world.wait(2 * MINUTE);
          },
        };
        await outcome(actions[kind]());
        await files.sync();
      }
      await world.wait(13 * MINUTE);
      const bob = await world.laptop("bob");
      compared += taken.size;
      for (const [name, held] of taken) expect(await within(bob, `.snapshots/${name}`)).toEqual(held);
    }),
  );
  await fc.assert(property, { seed: 1, numRuns: 15 });
  expect(compared).toBeGreaterThan(15);
});

withTeam("a large directory is listed in pages from the present and the past together", async ({ ann, bob, admin }) => {
  const names = Array.from({ length: 2300 }, (_, index) => `n${index}`);
  await ann.files.mkdir("d");
  for (const name of names) await ann.files.symlink("x", `d/${name}`);
  await admin.snapshots.create({ path: "", name: "s" });
  for (const [index, name] of names.entries()) if (index % 9 > 0) await ann.files.rename(`d/${name}`, `d/${name}-new`);
  await ann.files.sync();
  expect(await bob.files.readdir(".snapshots/s/d")).toEqual(names.toSorted());
});

withTeam(
  "daily snapshots are taken while the volume changes, and the oldest go",
  async ({ world, ann, bob, admin }) => {
    await bob.stop("close");
    await put(ann, { file: "0" });
    await admin.snapshots.create({ path: "", name: "kept" });
    await admin.snapshots.keepDaily({ path: "", count: 2 });
    for (const text of ["1", "2", undefined]) {
      if (text) await put(ann, { file: text });
      await ann.stop("close");
      await world.stopServer("close");
      await world.wait(24 * HOUR);
      await world.startServer();
      await world.wait(2 * MINUTE);
      await ann.start();
    }
    const { snapshots } = await ann.client.admin.snapshots.list({ path: "" });
    expect(snapshots.map(({ isDaily }) => isDaily)).toEqual([false, true, true]);
    expect(
      await Promise.all(snapshots.map(({ name }) => ann.files.readFile(`.snapshots/${name}/file`, "utf8"))),
    ).toEqual(["0", "1", "2"]);
  },
);

withTeam(
  "a release changes all at once, needs no promises, and can be rolled back",
  async ({ world, ann, bob, admin }) => {
    await admin.volumes.create({ name: "staging", path: "staging" });
    for (const version of ["v1", "v2"]) {
      await put(ann, { "staging/a": version, "staging/d/b": version });
      await admin.snapshots.create({ path: "staging", name: version });
    }
    await admin.access.set({ path: "staging", who: "ann", rights: "all", only: true });
    const shown = (version) => ({ a: version, "d/b": version });
    await admin.volumes.release({ path: "staging", snapshot: "v1", to: "tools" });
    expect(await within(bob, "tools")).toEqual(shown("v1"));
    const { ino } = await bob.files.stat("tools");

    await admin.volumes.release({ path: "staging", snapshot: "v2", to: "tools" });
    expect(await within(bob, "tools")).toEqual(shown("v2"));
    expect((await bob.client.fs.lookup(ino, "a")).validMs).toBeGreaterThan(HOUR);
    expect(await outcome(ann.files.writeFile("tools/a", ""))).toBe("EROFS");
    expect(await outcome(admin.volumes.remove({ name: "staging", force: true }))).toBe("EBUSY");
    expect(await outcome(admin.volumes.release({ path: "staging", snapshot: "v2", to: "staging" }))).toBe("EEXIST");
    expect((await admin.volumes.list()).volumes).toMatchObject([{}, { name: "staging", snapshots: 2 }, {}]);

    for (const name of ["v1", "v2"]) await admin.snapshots.remove({ path: "staging", name });
    await put(ann, { "staging/a": "v3" });
    await world.wait(2 * HOUR);
    expect(await admin.volumes.rollBack({ path: "tools" })).toEqual({ label: "staging@v1" });
    expect(await within(await world.laptop("carol"), "tools")).toEqual(shown("v1"));
    expect(await within(bob, "tools")).toEqual(shown("v1"));
    expect(await outcome(admin.volumes.rollBack({ path: "tools" }))).toBe("ENOENT");
    await goOffline(world, bob);
    expect(await within(bob, "tools")).toEqual(shown("v1"));
  },
);
