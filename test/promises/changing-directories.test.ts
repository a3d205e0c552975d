import { describe, expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { OUTLINE_MS } from "../../src/protocol/limits.js";
import { colleagues, cost, FAST, noise, outcome, put, scenario, TRIP_MS, tree } from "../support/scenario.js";

const OLD = { "d/a": "a", "d/b": "b", "d/c": "c" };

/** Ann makes a file in `d` several times in each round trip, and Bob has found that out. */
async function filling(world: World, link = FAST) {
  const [ann, bob] = await colleagues(world, OLD, link);
  await tree(bob);
  let isFilling = true;
  const fill = async () => {
    for (let count = 0; isFilling; count++)
      await world.wait(10).then(() => ann.files.writeFile(`d/new${count}`, "new"));
  };
  const filled = fill();
  await world.wait(5 * TRIP_MS);
  for (let count = 0; count < 3; count++) await bob.files.stat("d").then(() => world.wait(TRIP_MS / 2));
  const stop = () => {
    isFilling = false;
    return filled;
  };
  return { ann, bob, stop };
}

const modified = async ({ files }: Laptop) => (await files.stat("d")).mtimeMs;

scenario("a colleague's new name costs a reader of the old ones a single round trip", async (world) => {
  const [ann, bob] = await colleagues(world, OLD);
  await put(ann, { "d/new": "new" });
  await world.wait(2 * TRIP_MS);
  const { ms } = await cost(world, bob, () => Promise.all(["a", "b"].map((name) => bob.files.readFile(`d/${name}`))));
  expect(Math.floor(ms / TRIP_MS)).toBe(1);
});

describe.each([FAST, "100MB/s,1ms"])("with the writer on a link of %s", (link) => {
  scenario("cached files in a directory that a colleague is filling are read without a wait", async (world) => {
    const { bob, stop } = await filling(world, link);
    for (const name of ["a", "b", "c"]) {
      await world.wait(3 * TRIP_MS);
      expect((await cost(world, bob, () => bob.files.readFile(`d/${name}`))).ms).toBe(0);
    }
    await stop();
  });

  scenario("a long listing of it takes a few round trips, however many names it has", async (world) => {
    const { ann, bob, stop } = await filling(world, link);
    await world.wait(2000);
    const before = await ann.files.readdir("d");
    await world.wait(2 * TRIP_MS);
    const { ms } = await cost(world, bob, async () => {
      const names = await bob.files.readdir("d");
      expect(names).toEqual(expect.arrayContaining(before));
      for (const name of names) await bob.files.stat(`d/${name}`);
    });
    expect(before.length).toBeGreaterThan(200);
    expect(ms).toBeLessThan(15 * TRIP_MS);
    await stop();
  });

  for (const [what, [change, check]] of Object.entries<
    [(ann: Laptop) => Promise<void>, (bob: Laptop) => Promise<void>]
  >({
    "its mode": [
      ({ files }) => files.chmod("d", 0o700),
      async ({ files }) => expect((await files.stat("d")).mode & 0o777).toBe(0o700),
    ],
    "a name that is changed": [
      ({ files }) => files.rename("d/a", "d/z"),
      async ({ files }) => expect(await outcome(files.stat("d/a"))).toBe("ENOENT"),
    ],
    "a name that is replaced": [
      ({ files }) => files.rename("d/b", "d/a"),
      async ({ files }) => expect(await files.readFile("d/a", "utf8")).toBe("b"),
    ],
    "a name that is removed": [
      ({ files }) => files.unlink("d/a"),
      async ({ files }) => expect(await outcome(files.stat("d/a"))).toBe("ENOENT"),
    ],
  }))
    scenario(`${what} is fresh while the filling goes on`, async (world) => {
      const { ann, bob, stop } = await filling(world, link);
      await bob.files.stat("d/a");
      await change(ann);
      await world.wait(1.2 * TRIP_MS);
      await check(bob);
      await stop();
    });

  scenario("its times move while it is filled, and are the writer's once that has stopped", async (world) => {
    const { ann, bob, stop } = await filling(world, link);
    const first = await modified(bob);
    await world.wait(TRIP_MS);
    expect(await modified(bob)).toBeGreaterThan(first);
    await stop();
    await ann.files.sync();
    await world.wait(3.5 * TRIP_MS);
    expect(await modified(bob)).toBe(await modified(ann));
  });

  scenario("its times come to rest if the writer vanishes", async (world) => {
    const { ann, bob, stop } = await filling(world, link);
    ann.cut();
    await stop();
    await world.wait(OUTLINE_MS);
    const first = await modified(bob);
    await world.wait(1000);
    expect(await modified(bob)).toBe(first);
  });
});

/** Runs `work` with each of several delays across a few round trips, so that one of them meets the race. */
async function atEachMoment(world: World, work: (delayMs: number) => Promise<void>) {
  for (let delayMs = 0; delayMs < 5 * TRIP_MS; delayMs += TRIP_MS / 5) {
    await work(delayMs);
    await world.wait(20 * TRIP_MS);
  }
}

scenario("a name that is saved by rename during a listing is in it", async (world) => {
  const [ann, bob] = await colleagues(world, OLD);
  await atEachMoment(world, async (delayMs) => {
    await put(ann, { "d/a": `before ${delayMs}`, "d/tmp": `after ${delayMs}` });
    await world.wait(2 * TRIP_MS);
    const renaming = world.wait(delayMs).then(() => ann.files.rename("d/tmp", "d/a"));
    expect(await bob.files.readdir("d")).toContain("a");
    await renaming;
  });
});

scenario(
  "a file that is renamed over another while it is being opened does not give that one's contents",
  async (world) => {
    const [ann, bob] = await colleagues(world, OLD, "256KB/s,50ms");
    await atEachMoment(world, async (delayMs) => {
      await put(ann, { "d/a": "other", "d/b": "mine" });
      await world.wait(2 * TRIP_MS);
      const { ino } = await bob.files.stat("d/b");
      await ann.files.writeFile("d/b", noise(30_000, delayMs));
      await world.wait(1.2 * TRIP_MS);
      const renaming = world.wait(delayMs).then(async () => {
        await ann.files.writeFile("d/b", noise(40_000, delayMs + 1));
        await ann.files.rename("d/b", "d/a");
      });
      const handle = await bob.client.fs.open(ino, { write: false });
      expect(handle.stat().size).toBeGreaterThanOrEqual(30_000);
      handle.release();
      await renaming;
    });
  },
);

scenario("a new file that is still unsent stays in view while its writer keeps changing its mode", async (world) => {
  const [ann, bob] = await colleagues(world, OLD, "64KB/s,50ms");
  await ann.files.writeFile("d/large", noise(2_000_000));
  let isChanging = true;
  const change = async () => {
    for (let count = 0; isChanging; count++)
      await world.wait(10).then(() => ann.files.chmod("d/large", 0o700 + (count % 64)));
  };
  const changing = change();
  await world.wait(5 * TRIP_MS);
  for (let count = 0; count < 3; count++) expect((await bob.files.stat("d/large")).size).toBe(2_000_000);
  isChanging = false;
  await changing;
});
