/** Colleagues who save faster than their links carry, or than a reader can ask. */
import { expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { cost, KB, noise, outcome, put, scenario, tree } from "../support/scenario.js";

const TRIP_MS = 200;
const LINK = `256KB/s,${TRIP_MS}ms`;

const SAVES = {
  "by rename": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.writeFile(`${path}.${data.readUInt32LE()}`, data);
    await files.rename(`${path}.${data.readUInt32LE()}`, path);
  },
  "under one temporary name": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.writeFile(`${path}.tmp`, data);
    await files.rename(`${path}.tmp`, path);
  },
  "as Vim does": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.rename(path, `${path}~`);
    await files.writeFile(path, data);
    await files.unlink(`${path}~`);
  },
};

/** Repeats `step` with a rising number. */
function repeat(world: World, gapMs: number, step: (count: number) => Promise<unknown>) {
  const run = { done: 0, isStopped: false };
  const ended = (async () => {
    for (; !run.isStopped; await world.wait(gapMs)) await step(run.done + 1).then(() => run.done++);
  })();
  const stop = () => {
    run.isStopped = true;
    return ended;
  };
  return Object.assign(run, { stop });
}

function version(count: number, bytes: number): Buffer {
  const data = noise(bytes, count);
  data.writeUInt32LE(count);
  return data;
}

async function team(world: World, count: number, files = ["d/f"]) {
  const laptops: Laptop[] = [];
  for (let index = 0; index < count; index++)
    laptops.push(await world.laptop(`user${index}`, LINK, { prefetch: "off" }));
  await put(laptops[0]!, Object.fromEntries(files.map((path) => [path, version(0, 8)])));
  for (const laptop of laptops) await tree(laptop);
  await world.wait(2000);
  return laptops as [Laptop, Laptop, ...Laptop[]];
}

for (const [style, save] of Object.entries(SAVES)) {
  for (const count of [1, 2])
    scenario(`saves ${style} that outrun the link still reach the server: ${count} users`, async (world) => {
      const [ann] = await team(world, count);
      const saving = repeat(world, 1000, (number) => save(ann, "d/f", version(number, 600 * KB)));
      await world.wait(40_000);
      await saving.stop();
      await ann.stop("kill");
      const { files } = await world.laptop("reader");
      // A file that nobody else has used reaches the server by the steps that its program took.
      const data = await files.readFile(!(await files.readdir("d")).includes("f") ? "d/f~" : "d/f");
      expect(data.readUInt32LE()).toBeGreaterThan(20);
      expect(data.equals(version(data.readUInt32LE(), 600 * KB))).toBe(true);
    });

  scenario(`a reader gets a fresh version amid such saves ${style}`, async (world) => {
    const [ann, bob] = await team(world, 2);
    const saving = repeat(world, 1000, (number) => save(ann, "d/f", version(number, 600 * KB)));
    await world.wait(3500);
    const [closed, startMs] = [saving.done, world.nowMs];
    expect((await bob.files.readFile("d/f")).readUInt32LE()).toBeGreaterThanOrEqual(closed);
    expect(world.nowMs - startMs).toBeLessThan(15_000);
    await saving.stop();
  });
}

scenario("a file that is replaced many times in a round trip is always there", async (world) => {
  const [ann, bob] = await team(world, 2);
  const saving = repeat(world, 20, (number) => SAVES["by rename"](ann, "d/f", version(number, 100)));
  for (let round = 0; round < 4; round++) {
    const closed = saving.done;
    await world.wait(2 * TRIP_MS);
    expect(await outcome(bob.files.stat("d/f"))).toBe("ok");
    expect((await bob.files.readFile("d/f")).readUInt32LE()).toBeGreaterThanOrEqual(closed);
  }
  await saving.stop();
});

scenario("a look for one name does not wait for a colleague's changes to others", async (world) => {
  const [ann, bob] = await team(world, 2);
  const building = repeat(world, 50, async (number) => {
    await ann.files.rm(`d/o${number % 20}`, { force: true });
    await ann.files.writeFile(`d/o${number % 20}`, noise(30 * KB, number));
  });
  await world.wait(3000);
  for (const name of ["d/a", "d/b"]) await outcome(bob.files.stat(name));
  const { ms } = await cost(world, bob, async () => {
    for (const name of "uvwx") expect(await outcome(bob.files.stat(`d/${name}`))).toBe("ENOENT");
  });
  expect(ms).toBeLessThan(4 * 4 * TRIP_MS);
  await ann.files.symlink("f", "d/y");
  expect(await bob.files.readlink("d/y")).toBe("f");
  await building.stop();
});

scenario("ls -l of files that are all being replaced does not ask for them one by one", async (world) => {
  const paths = Array.from({ length: 16 }, (_, index) => `d/f${index}`);
  const [ann, bob] = await team(world, 2, paths);
  const saving = repeat(world, 120, (number) => SAVES["by rename"](ann, paths[number % 16]!, version(number, 100)));
  await world.wait(2000);
  for (let round = 0; round < 4; round++) {
    const { ms } = await cost(world, bob, async () => {
      await bob.files.readdir("d");
      for (const path of paths) await bob.files.lstat(path);
    });
    expect(ms).toBeLessThan(15 * TRIP_MS);
  }
  await saving.stop();
});

scenario("a save by rename beside a colleague's costs one round trip", async (world) => {
  const laptops = await team(world, 2, ["d/f0", "d/f1"]);
  for (let number = 1; number <= 6; number++) {
    const laptop = laptops[number % 2]!;
    const { ms } = await cost(world, laptop, () => SAVES["by rename"](laptop, `d/f${number % 2}`, version(number, 8)));
    if (number > 3) expect(ms).toBeLessThan(1.5 * TRIP_MS);
    await world.wait(3000);
  }
});
