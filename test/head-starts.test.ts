/** A large file is sent while a program is still writing it. */
import { expect } from "vitest";
import type { Settings } from "../src/cachemgr/index.js";
import type { Laptop, World } from "../src/lab/world.js";
import type { OpenFile } from "../src/library/open-file.js";
import { cost, KB, MB, MINUTE, newcomer, noise, put, scenario, serverHas } from "./support/scenario.js";

const LINK = "1MB/s,50ms";
const DATA = noise(3 * MB);
const STEP_BYTES = 128 * KB;

/** Writes at half the link's rate, and leaves the file open. */
async function record(world: World, laptop: Laptop, data = DATA, path = "film"): Promise<OpenFile> {
  const file = await laptop.files.open(path, "w");
  for (let at = 0; at < data.length; at += STEP_BYTES) {
    await file.write(data.subarray(at, at + STEP_BYTES), at);
    await world.wait(250);
  }
  return file;
}

async function finish(world: World, laptop: Laptop, file: OpenFile, expected = DATA) {
  const spent = await cost(world, laptop, () => file.close().then(() => laptop.files.sync()));
  expect(await serverHas(world, "film", expected)).toBe(true);
  return spent;
}

scenario("little of a slowly written file is left to send at its close, and nothing is sent twice", async (world) => {
  const ann = await world.laptop("ann", LINK);
  expect((await finish(world, ann, await record(world, ann))).sent).toBeLessThan(150 * KB);
  expect(ann.host.interface.sentBytes).toBeLessThan(1.1 * DATA.length);
});

scenario(
  "on a link that is slower than the writer, it costs no more than was on its way at the close",
  async (world) => {
    const ann = await world.laptop("ann", "256KB/s,300ms");
    await finish(world, ann, await record(world, ann));
    expect(ann.host.interface.sentBytes).toBeLessThan(1.1 * DATA.length + 200 * KB);
  },
);

scenario("another file's save does not wait for it", async (world) => {
  const ann = await world.laptop("ann", "128KB/s,100ms");
  await record(world, ann);
  expect((await cost(world, ann, () => put(ann, { note: noise(100 * KB, 2) }))).ms).toBeLessThan(1300);
});

scenario("it goes on in a new session", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const recording = record(world, ann);
  await world.wait(1500);
  ann.cut();
  await world.wait(2 * MINUTE);
  ann.cut(false);
  await world.wait(MINUTE);
  expect((await finish(world, ann, await recording)).sent).toBeLessThan(DATA.length / 2);
});

for (const name of [".film.x7Kq2a", "film.part", "film~"])
  scenario(`a temporary file ${name} builds on the uncached one that it is named after`, async (world) => {
    await put(await world.laptop("bob"), { film: DATA });
    const ann = await world.laptop("ann", LINK, { prefetch: "off" });
    await ann.files.stat("film");
    const data = Buffer.concat([Buffer.from("new"), DATA]);
    await (await record(world, ann, data, name)).close();
    await ann.files.rename(name, "film");
    await ann.files.sync();
    expect(ann.host.interface.sentBytes).toBeLessThan(100 * KB);
    expect(await serverHas(world, "film", data)).toBe(true);
  });

scenario("what is overwritten whole does not fill a small server", async (world) => {
  const { disk } = world.serverHost;
  disk.capacityBytes = disk.usedBytes + 5 * MB;
  const ann = await world.laptop("ann", LINK);
  const [file, data] = [await record(world, ann), noise(DATA.length, 2)];
  await file.write(data, 0);
  await finish(world, ann, file, data);
});

scenario("the parts of a file that is deleted are reclaimed, although its client leaves at once", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await record(world, ann);
  expect(world.serverHost.disk.usedBytes).toBeGreaterThan(2 * MB);
  await ann.files.unlink("film");
  await file.close();
  await ann.stop("close");
  await world.wait(10 * MINUTE);
  expect(world.serverHost.disk.usedBytes).toBeLessThan(MB);
});

scenario("colleagues read the last closed version meanwhile", async (world) => {
  const ann = await world.laptop("ann", LINK);
  await put(ann, { film: "old" });
  const file = await record(world, ann);
  expect(await (await newcomer(world)).files.readFile("film", "utf8")).toBe("old");
  await finish(world, ann, file);
});

scenario("bytes that change after they have left are sent again, and no others", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await record(world, ann);
  const expected = Buffer.from(DATA);
  for (const at of [0, 1500 * KB]) await file.write(expected.fill("head", at, at + 40).subarray(at, at + 40), at);
  expect((await finish(world, ann, file, expected)).sent).toBeLessThan(150 * KB);
});

scenario("a hole where overwritten bytes were cut off reads as zeros", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await record(world, ann);
  await file.write(noise(2 * MB, 7), 500 * KB);
  await file.truncate(500 * KB);
  await file.truncate(DATA.length);
  await finish(world, ann, file, Buffer.concat([DATA.subarray(0, 500 * KB)], DATA.length));
});

scenario("a file that the server has already costs next to nothing", async (world) => {
  await put(await world.laptop("bob"), { film: DATA });
  const ann = await world.laptop("ann", LINK);
  await finish(world, ann, await record(world, ann));
  expect(ann.host.interface.sentBytes).toBeLessThan(100 * KB);
});

scenario("the parts outlast an outage and a restart of the server", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await record(world, ann);
  await world.stopServer("kill");
  await world.startServer();
  await world.wait(5 * MINUTE);
  expect((await finish(world, ann, file)).sent).toBeLessThan(150 * KB);
});

scenario("a file that stays open for long is sent whole, since the server has let its parts go", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await record(world, ann);
  await world.wait(15 * MINUTE);
  expect((await finish(world, ann, file)).sent).toBeGreaterThan(DATA.length);
});

scenario("a file that has been deleted is not sent", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const recording = record(world, ann);
  await world.wait(100);
  await ann.files.unlink("film");
  await (await recording).close();
  expect(ann.host.interface.sentBytes).toBeLessThan(50 * KB);
});

scenario("a program that writes as fast as it can is left the processor", async (world) => {
  const ann = await world.laptop("ann", LINK);
  const file = await ann.files.open("film", "w");
  const block = Buffer.concat([DATA.subarray(0, 512 * KB)], MB);
  for (let at = 0; at < 30 * MB; at += MB) await file.write(block, at).then(() => world.wait(10));
  expect(ann.host.interface.sentBytes).toBeLessThan(50 * KB);
});

const WITHOUT: Partial<Settings>[] = [{ headStart: false }, { deltas: false }, { writeback: "logging" }];
for (const settings of WITHOUT)
  scenario(`nothing leaves before the close with ${JSON.stringify(settings)}`, async (world) => {
    const ann = await world.laptop("ann", LINK, settings);
    await record(world, ann, DATA.subarray(0, MB));
    expect(ann.host.interface.sentBytes).toBeLessThan(50 * KB);
  });
