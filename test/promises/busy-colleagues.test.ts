/** Colleagues who save faster than their links carry, or than a reader can ask. */
import { expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { repeat, SAVES, version } from "../support/saving.js";
import { cost, KB, MB, noise, numbered, outcome, put, scenario, tree } from "../support/scenario.js";

const TRIP_MS = 200;
const LINK = `256KB/s,${TRIP_MS}ms`;

async function team(world: World, count: number, files = ["d/f"]) {
  const laptops: Laptop[] = [];
  for (let index = 0; index < count; index++)
    laptops.push(await world.laptop(`user${index}`, LINK, { prefetch: "off" }));
  await put(laptops[0]!, Object.fromEntries(files.map((path) => [path, version(0, 8)])));
  for (const laptop of laptops) await tree(laptop);
  await world.wait(2000);
  return laptops as [Laptop, Laptop, ...Laptop[]];
}

async function expectFreshRead(world: World, { files }: Laptop, saving: { done: number }, withinMs: number) {
  await world.wait(3500);
  const [closed, startMs] = [saving.done, world.nowMs];
  expect((await files.readFile("d/f")).readUInt32LE()).toBeGreaterThanOrEqual(closed);
  expect(world.nowMs - startMs).toBeLessThan(withinMs);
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
    await expectFreshRead(world, bob, saving, 15_000);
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

const inPlace = ({ files }: Laptop, path: string, data: Buffer) => files.writeFile(path, data);

for (const [style, save] of Object.entries({ "in place": inPlace, "by rename": SAVES["by rename"] })) {
  scenario(`every file of a set that is saved ${style} again and again reaches the server`, async (world) => {
    const paths = numbered(12, "d/f");
    const [ann] = await team(world, 1, paths);
    const saving = repeat(world, 1500, async (number) => {
      for (const [index, path] of paths.entries()) await save(ann, path, version(100 * number + index, 100 * KB));
    });
    await world.wait(40_000);
    await saving.stop();
    await ann.stop("kill");
    const { files } = await world.laptop("reader");
    for (const path of paths) expect((await files.readFile(path)).readUInt32LE(), path).toBeGreaterThan(1000);
  });

  for (const link of [LINK, "10MB/s,20ms"])
    scenario(`a pinned file that is saved ${style} faster than it downloads gets newer: ${link}`, async (world) => {
      const [ann, bob] = [await world.laptop("ann", link), await world.laptop("bob", LINK)];
      await put(ann, { "d/f": version(0, 600 * KB) });
      await bob.files.pin("d");
      await world.wait(10_000);
      const saving = repeat(world, 1000, (number) => save(ann, "d/f", version(number, 600 * KB)));
      await world.wait(35_000);
      bob.cut();
      await saving.stop();
      await world.wait(5000);
      expect(await bob.files.readdir("d")).toContain("f");
      expect((await bob.files.readFile("d/f")).readUInt32LE()).toBeGreaterThan(10);
    });
}

scenario("a cached file that is found replaced is served offline until its successor is known", async (world) => {
  const [ann, bob] = await team(world, 2);
  const { ino } = await bob.files.stat("d/f");
  await SAVES["by rename"](ann, "d/f", version(1, 8));
  await world.wait(2000);
  expect(await outcome(bob.client.fs.getattr(Number(ino)))).toBe("ESTALE");
  bob.cut();
  await bob.restart("close");
  await world.wait(5000);
  expect(await bob.files.readFile("d/f")).toEqual(version(0, 8));
});

scenario("a reader gets a file that is deleted and written anew faster than it uploads", async (world) => {
  const [ann, bob] = await team(world, 2);
  const saving = repeat(world, 1000, async (number) => {
    await ann.files.unlink("d/f");
    await ann.files.writeFile("d/f", version(number, 600 * KB));
  });
  await expectFreshRead(world, bob, saving, 25_000);
  await saving.stop();
});

scenario("a stand-in that was saved after its successor does not pass for that", async (world) => {
  const [ann, bob] = await team(world, 2);
  await ann.files.writeFile("d/new", version(2, MB));
  await ann.files.writeFile("d/f", version(1, 8));
  await world.wait(1000);
  await ann.files.rename("d/new", "d/f");
  await world.wait(500);
  await bob.files.stat("d/f");
  expect((await bob.files.readFile("d/f")).readUInt32LE()).toBe(2);
});

scenario(
  "nothing waits for a large save that is renamed while it is pulled, or that a small one follows",
  async (world) => {
    const [ann, bob, cat] = await team(world, 3);
    const waitMs = async () => (await cost(world, cat!, () => cat!.files.readdir("d"))).ms;
    await ann.files.writeFile("d/big", noise(4 * MB));
    await world.wait(1000);
    const reading = bob.files.readFile("d/big");
    await world.wait(1000);
    await ann.files.rename("d/big", "d/final");
    await world.wait(500);
    expect(await waitMs()).toBeLessThan(2000);
    await reading;
    for (const number of [1, 2, 3])
      await SAVES["by rename"](ann, "d/f", version(number, 4 * MB)).then(() => world.wait(5000));
    await SAVES["by rename"](ann, "d/f", version(4, 8));
    await world.wait(500);
    expect(await waitMs()).toBeLessThan(2000);
  },
);

scenario("a name change that waits for an upload holds up no other name in its directory", async (world) => {
  const [ann, bob] = await team(world, 2, ["d/f", "d/draft", "d/other"]);
  await ann.files.writeFile("d/draft", noise(4 * MB));
  await ann.files.rename("d/draft", "d/f");
  await world.wait(1000);
  const { ms } = await cost(world, bob, async () => {
    await bob.files.readFile("d/other");
    await bob.files.writeFile("d/mine", "mine");
  });
  expect(ms).toBeLessThan(10 * TRIP_MS);
});

scenario("a file stays shared through saves that rename it aside", async (world) => {
  const [ann] = await team(world, 2);
  for (const number of [1, 2]) await SAVES["as Vim does"](ann, "d/f", version(number, 8)).then(() => world.wait(2000));
  await SAVES["as Vim does"](ann, "d/f", version(3, 4 * MB));
  await world.wait(3000);
  await ann.stop("kill");
  expect(await (await world.laptop("reader")).files.readFile("d/f")).toEqual(version(2, 8));
});

for (const [name, waitMs] of [
  ["d/f-journal", 0],
  ["d/g", 2000],
] as const)
  scenario(`a deleted file is not served offline ${waitMs} ms after it was found gone: ${name}`, async (world) => {
    const [ann, bob] = await team(world, 2, ["d/f", name]);
    const { ino } = await bob.files.stat(name);
    await ann.files.unlink(name);
    await world.wait(2000);
    expect(await outcome(bob.client.fs.getattr(Number(ino)))).toBe("ESTALE");
    if (waitMs > 0) await world.wait(waitMs);
    bob.cut();
    await world.wait(30_000);
    expect(await bob.files.readdir("d")).toEqual(["f"]);
  });

for (const reads of [false, true])
  scenario(`a pin does not put an old download before a small save: read ${reads}`, async (world) => {
    const [ann, bob] = [await world.laptop("ann", "10MB/s,20ms"), await world.laptop("bob", LINK)];
    await put(ann, { "d/f": version(0, 8) });
    await world.wait(1000);
    await bob.files.pin("d");
    for (const [number, bytes] of [6 * MB, 6 * MB, 8].entries()) {
      await world.wait(3000);
      await put(ann, { "d/f": version(number + 1, bytes) });
    }
    await world.wait(1000);
    if (reads) await bob.files.readFile("d/f");
    await world.wait(reads ? 40_000 : 6000);
    await put(ann, { "d/f": version(4, 6 * MB) });
    await world.wait(2000);
    bob.cut();
    await world.wait(5000);
    expect(await bob.files.readFile("d/f")).toEqual(version(3, 8));
  });

for (const end of ["series", "link"])
  scenario(`a deleted file's upload ends with the ${end}`, async (world) => {
    const [ann] = await team(world, 1);
    for (const number of [1, 2, 3]) {
      await ann.files.writeFile("d/big", version(number, 2 * MB));
      await world.wait(number < 3 ? 6000 : 500);
      await ann.files.unlink("d/big");
    }
    if (end === "link") {
      await ann.files.writeFile("d/next", version(4, MB));
      ann.cut();
    }
    expect(ann.files.status().unsent.bytes).toBeGreaterThanOrEqual(2 * MB);
    await world.wait(end === "link" ? 7000 : 2500);
    expect(ann.files.status().unsent.bytes).toBe(end === "link" ? MB : 0);
  });

scenario("a file that was found gone just before a restart is settled after it", async (world) => {
  const [ann, bob] = await team(world, 2, ["d/f", "d/g"]);
  const { ino } = await bob.files.stat("d/g");
  await ann.files.unlink("d/g");
  await world.wait(2000);
  await outcome(bob.client.fs.getattr(Number(ino)));
  bob.cut();
  await bob.restart("close");
  bob.cut(false);
  await world.wait(20_000);
  bob.cut();
  await world.wait(30_000);
  expect(await bob.files.readdir("d")).toEqual(["f"]);
});
