/** A large file is cut into chunks while it is being written. */
import { expect, vi } from "vitest";
import type { Laptop, World } from "../src/lab/world.js";
import type { OpenFile } from "../src/library/open-file.js";
import { SimulatedWorkerPool } from "../src/platform/simulated/worker-pool.js";
import { blobsOf, cost, goOffline, KB, MB, MINUTE, newcomer, noise, scenario, serverHas } from "./support/scenario.js";

const LAN = "100MB/s,1ms";
const DATA = noise(13 * MB);

async function writeSlowly(world: World, laptop: Laptop): Promise<OpenFile> {
  const file = await laptop.files.open("large", "w");
  for (let at = 0; at < DATA.length; at += MB) {
    await file.write(DATA.subarray(at, at + MB), at);
    await world.wait(1);
  }
  return file;
}

scenario(
  "what was cut during the writing is not cut again, and gives the chunks of any other upload",
  async (world) => {
    const ann = await world.laptop("ann", LAN);
    const file = await writeSlowly(world, ann);
    const run = vi.spyOn(SimulatedWorkerPool.prototype, "run");
    await file.close();
    await ann.files.sync();
    expect(run.mock.calls.length).toBeLessThan(3);
    run.mockRestore();
    const { sent } = await cost(world, ann, async () => {
      const copy = await ann.files.open("copy", "w");
      await copy.write(DATA.subarray(MB), MB);
      await copy.write(DATA.subarray(0, MB), 0);
      await copy.close();
      await ann.files.sync();
    });
    expect(sent).toBeLessThan(8 * KB);
    expect(await serverHas(world, "large", DATA)).toBe(true);
  },
);

const PATCH = Buffer.from("patch");
const patched = (at: number) => Buffer.concat([DATA.subarray(0, at), PATCH, DATA.subarray(at + PATCH.length)]);

for (const [change, make, expected] of [
  ["its header is rewritten", (file) => file.write(PATCH, 10), patched(10)],
  ["it is synced, and then patched", (file) => file.sync().then(() => file.write(PATCH, 5 * MB)), patched(5 * MB)],
  [
    "it is truncated and extended",
    (file) => file.truncate(5 * MB).then(() => file.truncate(9 * MB)),
    Buffer.concat([DATA.subarray(0, 5 * MB), Buffer.alloc(4 * MB)]),
  ],
  [
    "it is truncated and written anew",
    (file) => file.truncate(MB).then(() => file.write(DATA, MB)),
    Buffer.concat([DATA.subarray(0, MB), DATA]),
  ],
] as [string, (file: OpenFile) => Promise<unknown>, Buffer][])
  scenario(`a large file commits as it was closed, if first ${change}`, async (world) => {
    const ann = await world.laptop("ann", LAN);
    const file = await writeSlowly(world, ann);
    await make(file);
    await file.close();
    await ann.files.sync();
    expect(await serverHas(world, "large", expected)).toBe(true);
  });

scenario("a large unsent file that is damaged after its cutting is named, and never committed", async (world) => {
  const ann = await world.laptop("ann", LAN);
  await goOffline(world, ann);
  await world.wait(2 * MINUTE);
  await (await writeSlowly(world, ann)).close();
  ann.host.disk.flipByte(blobsOf(ann)[0] as string, 2 * MB);
  ann.cut(false);
  await expect(ann.files.sync()).rejects.toThrow(/large \(EIO\)/);
  expect(JSON.stringify(ann.files.status())).toContain("its only copy, in the cache, is damaged");
  expect(await (await newcomer(world)).files.readdir("/")).toEqual([]);
});
