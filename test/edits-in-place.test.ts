import { describe, expect, test } from "vitest";
import { DATA_DIRECTORY, type Laptop, World } from "../src/lab/world.js";
import { checkServerData } from "../src/server/index.js";
import {
  blobsOf,
  colleagues,
  cost,
  FAST,
  goOffline,
  KB,
  MB,
  MINUTE,
  newcomer,
  noise,
  prose,
  put,
  scenario,
  serverHas,
} from "./support/scenario.js";

/** Writes to the file "f", and returns what it then holds. */
async function edit(laptop: Laptop, old: Buffer, position: number, data: Buffer): Promise<Buffer> {
  const file = await laptop.files.open("f", "r+");
  await file.write(data, position);
  await file.close();
  const edited = Buffer.concat([old], Math.max(old.length, position + data.length));
  data.copy(edited, position);
  return edited;
}

async function writer(world: World, data: Buffer): Promise<Laptop> {
  const ann = await world.laptop("ann", FAST);
  await put(ann, { f: data });
  return ann;
}

describe("a small change to a large file", () => {
  scenario("is committed without reading the rest, in two round trips and a little", async (world) => {
    const ann = await writer(world, noise(8 * MB));
    const edited = await edit(ann, await edit(ann, noise(8 * MB), 8 * MB, noise(KB, 1)), 3 * MB, noise(KB, 2));
    for (const at of [MB, 6 * MB]) ann.host.disk.flipByte(blobsOf(ann)[0]!, at);
    const { sent, ms } = await cost(world, ann, () => ann.files.sync());
    expect(sent).toBeLessThan(5 * KB);
    expect(ms).toBeLessThan(200);
    expect(await serverHas(world, "f", edited)).toBe(true);
  });

  scenario("costs little more than its bytes, wherever it falls", async (world) => {
    let expected = Buffer.concat([noise(MB), prose(MB, 1)]);
    const ann = await writer(world, expected);
    await ann.files.truncate("f", 3 * MB);
    await ann.files.sync();
    expected = Buffer.concat([expected], 3 * MB);
    const { sent } = await cost(world, ann, async () => {
      for (let page = 0; page < 40; page++)
        expected = await edit(ann, expected, page * 50 * KB + 7, noise(4 * KB, page + 1));
      await ann.files.sync();
    });
    expect(sent).toBeLessThan(1.3 * 40 * 4 * KB);
    expect(await serverHas(world, "f", expected)).toBe(true);
  });

  scenario("costs as little on a link that was fast when it was last used", async (world) => {
    const ann = await world.laptop("ann", "200MB/s,2ms");
    let expected = noise(16 * MB);
    await put(ann, { f: expected });
    const { sent } = await cost(world, ann, async () => {
      for (let page = 0; page < 20; page++)
        expected = await edit(ann, expected, page * 500 * KB, noise(4 * KB, page + 1));
      await ann.files.sync();
    });
    expect(sent).toBeLessThan(2 * 20 * 4 * KB);
    expect(await serverHas(world, "f", expected)).toBe(true);
  });

  scenario("is sent once, although the file is shared and saved again before it has arrived", async (world) => {
    let expected = noise(3 * MB);
    const [ann, bob] = await colleagues(world, { f: expected }, "1MB/s,300ms");
    const { sent } = await cost(world, ann, async () => {
      for (let save = 1; save <= 20; save++) {
        expected = await edit(ann, expected, expected.length, noise(20 * KB, save));
        await world.wait(100);
      }
      expect((await bob.files.readFile("f")).equals(expected)).toBe(true);
    });
    expect(sent).toBeLessThan(1.2 * 20 * 20 * KB);
  });

  scenario("is cut as the same contents would be if they were written whole", async (world) => {
    const [ann, bob] = [await writer(world, noise(3 * MB)), await world.laptop("bob", FAST)];
    await bob.files.readFile("f");
    await goOffline(world, ann);
    await bob.files.writeFile("f", await edit(ann, noise(3 * MB), 3 * MB, noise(100 * KB, 1)));
    await bob.files.sync();
    ann.cut(false);
    await ann.files.sync();
    expect(await (await newcomer(world)).files.readdir("/")).toEqual(["f"]);
  });

  scenario("is sent whole if the server has reclaimed the version before it", async (world) => {
    const [ann, bob] = [await writer(world, noise(6 * MB)), await world.laptop("bob", FAST)];
    await ann.stop("close");
    await put(bob, { f: "replaced" });
    await world.wait(15 * MINUTE);
    ann.cut();
    await ann.start();
    const edited = await edit(ann, noise(6 * MB), 5 * MB, noise(KB, 1));
    ann.cut(false);
    await ann.files.sync();
    const [copy] = (await bob.files.readdir("/")).filter((name) => name.includes("conflict"));
    expect(await serverHas(world, copy!, edited)).toBe(true);
  });

  test.each([1, 2, 3, 4])("arrives through faults (seed %i)", (seed) =>
    new World(seed).run(async (world) => {
      const random = world.simulation.random.fork();
      let expected = noise(4 * MB, seed);
      const laptops = [await writer(world, expected), await world.laptop("bob", seed % 2 ? FAST : "1000Mbit/s,1ms")];
      for (let step = 0; step < 14; step++) {
        const [laptop, other] = laptops as [Laptop, Laptop];
        const { length } = expected;
        const position = random.pick([random.below(length), random.below(length), length, length + 300 * KB]);
        if (random.below(5) > 0)
          expected = await edit(laptop, expected, position, random.bytes(random.pick([1, 4 * KB, 200 * KB])));
        else {
          expected = Buffer.concat([expected], Math.max(2 * MB, length + random.below(MB) - 600 * KB));
          await laptop.files.truncate("f", expected.length);
        }
        await world.wait(random.pick([0, 30, 80, 130, 1000, 12 * MINUTE]));
        const next = random.pick(["edit", "edit", "kill", "server", "swap", "swap"]);
        if (next === "kill") await laptop.restart("kill");
        if (next === "server") await world.stopServer("power").then(() => world.startServer());
        if (next !== "swap" && step < 13) continue;
        await laptop.files.sync();
        await world.wait(5000);
        expect((await other.files.readFile("f")).equals(expected)).toBe(true);
        laptops.reverse();
      }
      await world.wait(15 * MINUTE);
      expect(await serverHas(world, "f", expected)).toBe(true);
      await world.stopServer("close");
      expect((await checkServerData(world.serverHost.boot(), DATA_DIRECTORY)).problems).toEqual([]);
    }),
  );
});
