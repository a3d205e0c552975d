import { expect } from "vitest";
import type { Laptop, World } from "../../src/lab/world.js";
import { colleagues, cost, FAST, KB, MB, MINUTE, noise, put, SLOW, scenario, serverHas } from "../support/scenario.js";

const UPSETS: Record<string, (world: World, laptop: Laptop) => Promise<void>> = {
  "a change of address": async (_, laptop) => laptop.host.interface.roam("10.9.9.9"),
  "a sleep longer than the lease": async (world, laptop) => {
    laptop.host.sleep(5 * MINUTE);
    await world.wait(5 * MINUTE);
  },
  "a server restart": async (world) => {
    await world.stopServer("kill");
    await world.wait(5000);
    await world.startServer();
  },
};

for (const [upset, happen] of Object.entries(UPSETS))
  scenario(`open descriptors work through ${upset}`, async (world) => {
    const data = noise(MB);
    await put(await world.laptop("ann"), { big: data });
    const bob = await world.laptop("bob", SLOW);
    const [reader, writer] = [await bob.files.open("big"), await bob.files.open("notes", "w")];
    await reader.read(Buffer.alloc(KB));
    await writer.write("before, ");
    await happen(world, bob);
    expect((await reader.readFile()).equals(data.subarray(KB))).toBe(true);
    await writer.write("after");
    await writer.close();
    await bob.files.sync();
    expect(await serverHas(world, "notes", Buffer.from("before, after"))).toBe(true);
  });

scenario("a change of address in the middle of an upload costs under a second", async (world) => {
  const ann = await world.laptop("ann", SLOW);
  const uploadMs = async (seed: number, roams: boolean) => {
    if (roams) world.simulation.clock.after(3000, () => ann.host.interface.roam("10.9.9.9"));
    return (await cost(world, ann, () => put(ann, { [`file${seed}`]: noise(MB, seed) }))).ms;
  };
  const steadyMs = await uploadMs(1, false);
  expect(await uploadMs(2, true)).toBeLessThan(steadyMs + 1000);
});

for (const seconds of [10, 30, 300])
  scenario(`no stale data is served after a sleep of ${seconds} s`, async (world) => {
    const [ann, bob] = await colleagues(world, { doc: "old", gone: "old" }, FAST);
    bob.host.sleep(seconds * 1000);
    const waking = world.wait(seconds * 1000 + 1);
    await ann.files.unlink("gone");
    await put(ann, { doc: "newer", fresh: "new" });
    await waking;
    expect(await bob.files.readFile("doc", "utf8")).toBe("newer");
    expect(await bob.files.readdir("/")).toEqual(["doc", "fresh"]);
  });

scenario("an idle client that has changed its address does not go on serving stale data", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "old" }, FAST);
  bob.host.interface.roam("10.9.9.9");
  await put(ann, { doc: "newer" });
  await world.wait(21_000);
  expect(await bob.files.readFile("doc", "utf8")).toBe("newer");
});

scenario("a restarted server's forgotten promises are not relied on", async (world) => {
  const [ann, bob] = await colleagues(world, { doc: "old" }, FAST);
  await world.stopServer("kill");
  await world.startServer();
  await put(ann, { doc: "newer" });
  await world.wait(200);
  expect(await bob.files.readFile("doc", "utf8")).toBe("newer");
});
