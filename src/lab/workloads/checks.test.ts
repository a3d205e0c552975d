import { expect, it } from "vitest";
import { DEFAULT_SETTINGS } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { runTestbed } from "../testbed/index.js";
import { WrittenBytes } from "./checked-folder.js";
import { collaborate } from "./collaboration.js";
import { makeProject } from "./compile.js";
import { bytesOf, KB, MB, noise, SeededFile } from "./contents.js";
import { makeModules } from "./design.js";
import { type Desk, readChecked, Site, think } from "./program.js";
import { VersionedFile } from "./versioned-file.js";

function atDesk(work: (desk: Desk) => Promise<void>) {
  return runTestbed({ kind: "simulated", seed: 1 }, async (testbed) =>
    work({ clock: testbed.clock, folder: (await testbed.station("ann")).folder, home: "." }),
  );
}

it("refuses a file with other contents", () =>
  atDesk(async ({ folder }) => {
    await folder.writeFile("a", noise(100));
    await expect(readChecked(folder, new SeededFile("a", 100, new SeededRandom(1)))).rejects.toThrow("other contents");
  }));

it("checks reads against overlapping writes, and restores what was marked", () =>
  atDesk(async ({ folder }) => {
    const written = new WrittenBytes();
    const file = await written.watch(folder).open("a", "w+");
    await file.write(Buffer.from("abcdef"), 0);
    written.mark();
    await file.write(Buffer.from("XY"), 2);
    expect(await file.read(Buffer.alloc(9), 3)).toBe(3);
    await file.close();
    await (await written.watch(folder).open("new", "w")).close();
    await written.restore(folder);
    expect([await folder.readdir("."), String(await folder.readFile("a"))]).toEqual([["a"], "abcdef"]);
    await folder.writeFile("a", Buffer.from("abcdeF"));
    await expect((await written.watch(folder).open("a", "r")).read(Buffer.alloc(2), 4)).rejects.toThrow("other");
  }));

it("checks reads that run side by side into one buffer", () =>
  atDesk(async ({ folder }) => {
    const watched = new WrittenBytes().watch(folder);
    const files = [await watched.open("a", "w+"), await watched.open("b", "w+")];
    for (const [index, file] of files.entries()) await file.write(noise(100, index), 0);
    const shared = Buffer.alloc(100);
    expect(await Promise.all(files.map((file) => file.read(shared, 0)))).toEqual([100, 100]);
  }));

it("calls a read stale only if a later close had returned before it began", () =>
  atDesk(async (desk) => {
    const file = new VersionedFile("a", 100, new SeededRandom(1));
    const late = { ...desk, folder: Object.create(desk.folder, { readFile: { value: () => first } }) };
    const first = think(desk.clock, 500).then(() => file.data);
    const overtaken = file.read(late);
    await file.write(desk);
    expect(await overtaken).toEqual({ version: 0 });
    expect(await file.read(late)).toEqual({ version: 0, staleForMs: expect.closeTo(500, -1) });
    expect(await file.read(desk)).toEqual({ version: 1 });
    await desk.folder.writeFile("a", Buffer.concat([file.data.subarray(0, 50), noise(50)]));
    await expect(file.read(desk)).rejects.toThrow("other contents");
  }));

it("finds the one-trip window on long links, among several readers and writers", () =>
  runTestbed({ kind: "simulated", seed: 1 }, async (testbed) => {
    const site = new Site(testbed);
    const modules = ["a", "b"].map((name) => [new VersionedFile(`design/${name}`, KB, new SeededRandom(1))]);
    await site.install([{ files: modules.flat() }], "shared");
    const side = { link: "4MB/s,400ms", settings: DEFAULT_SETTINGS };
    const team = { seed: 1, nominalMs: 15_000, writers: { ...side, count: 2 }, readers: { ...side, count: 4 } };
    const { staleReads, staleWithinTrip } = await collaborate(site, modules, team);
    expect(staleReads).toBeGreaterThan(5);
    expect(staleWithinTrip / staleReads).toBeGreaterThan(0.9);
  }));

it("has the paper's sizes", () => {
  const modules = makeModules(new SeededRandom(1), 1, 1);
  expect([modules.length, modules.flat().length - modules.length]).toEqual([40, 334]);
  expect(Math.round(bytesOf(modules.flat()) / MB)).toBe(21);
  const { sources, units } = makeProject(new SeededRandom(1), { directories: 5, files: 70, bytes: 200 * KB });
  expect(Math.round(bytesOf(sources) / KB)).toBe(200);
  expect(new Set(units.flatMap(({ inputs }) => inputs)).size).toBe(70);
});
