import { readFileSync, writeFileSync } from "node:fs";
import { describe, expect, it } from "vitest";
import { eventsOf, scratchFolder, simulate, traceAt, traceOf } from "../../../../test/support/traces.js";
import type { Client } from "../../../cachemgr/index.js";
import { Files } from "../../../library/files.js";
import type { OpenFile } from "../../../library/open-file.js";
import { SeededRandom } from "../../../platform/simulated/seeded-random.js";
import { VirtualClock } from "../../../platform/simulated/virtual-clock.js";
import { FsError } from "../../../protocol/errors.js";
import { World } from "../../world.js";
import { callLine, headerLine } from "../native.js";
import { watchFileSystem } from "./index.js";
import { Recorder } from "./recorder.js";
import { RecordingFile } from "./recording-file.js";

/** Gives the text of a recording of the first of two laptops. */
function record(
  seed: number,
  scenario: (recorded: Files, colleague: Files, world: World) => Promise<void>,
): Promise<string> {
  return new World(seed).run(async (world) => {
    const [laptop, colleague] = [await world.laptop("a", "1MB/s,10ms"), await world.laptop("b")];
    let text = "";
    const file = {
      isStopped: false,
      add: (line: string) => (text += line),
      stop: (cause: string) => expect.fail(cause),
    };
    const fs = watchFileSystem(laptop.client.fs, new Recorder(file, world.simulation.clock));
    await scenario(new Files({ fs } as Client), colleague.files, world);
    return text;
  });
}

async function actAtRandom(files: Files, random: SeededRandom, world: World): Promise<void> {
  const open: OpenFile[] = [];
  const path = () =>
    Buffer.from(random.pick(["", "", "d/", "e/", "d/e/"]) + random.pick(["a", "b", "\xff", "d", "e"]), "latin1");
  const actions: (() => Promise<unknown> | undefined)[] = [
    () => files.writeFile(path(), random.bytes(random.below(3000))),
    () => files.appendFile(path(), random.bytes(random.below(3000))),
    () => files.readFile(path()),
    () => files.mkdir(path()),
    () => files.rename(path(), path()),
    () => files.link(path(), path()),
    () => files.rm(path(), { recursive: random.below(2) === 0 }),
    () => files.truncate(path(), random.below(3000)),
    () => files.utimes(path(), 1, 1),
    () => files.readdir(path()),
    async () => open.push(await files.open(path(), "r+")),
    () => open.at(-1)?.write(random.bytes(500), random.below(4000)),
    () => open[0]?.read(Buffer.alloc(2000), random.below(2000)),
    () => (open.length > 2 ? open.shift()?.close() : undefined),
  ];
  for (let step = 0; step < 300; step++) {
    await random
      .pick(actions)()
      ?.catch((error) => expect(error).toBeInstanceOf(FsError));
    await world.wait(random.below(20));
  }
}

describe("a recording", () => {
  it("has the calls, their sizes and their times", async () => {
    const text = await record(1, async (files, colleague, world) => {
      await colleague.writeFile("old", Buffer.alloc(700));
      await colleague.sync();
      // The news takes one trip to a client that has the folder cached.
      await world.wait(20);
      await files.readFile("old");
      await world.wait(5000);
      await files.writeFile("new", "abc");
      await files.rename("new", "old");
    });
    const trace = await traceOf(text);
    expect(eventsOf(trace).filter(({ op }) => op !== "stat")).toMatchObject([
      { op: "open", path: "old", size: 700 },
      { op: "read", count: 700 },
      { op: "close" },
      { op: "open", path: "new", create: "new" },
      { op: "write", length: 3 },
      { op: "close" },
      { op: "rename", path: "new", to: "old" },
    ]);
    expect((await simulate(trace)).seconds).toBeCloseTo(5, 0);
  });

  it.each([1, 2, 3])("replays without a mismatch, although a colleague changed the files (seed %i)", async (seed) => {
    const text = await record(seed, async (files, colleague, world) => {
      const random = new SeededRandom(seed);
      await Promise.all([files, files, colleague].map((actor) => actAtRandom(actor, random.fork(), world)));
    });
    const measures = await simulate(await traceOf(text), { timeScale: 0 });
    expect(text).toContain('"outside"');
    expect(measures.firstMismatches).toEqual([]);
    expect(measures.operations).toBeGreaterThan(600);
  });
});

describe("a recording's file", () => {
  const line = callLine({ op: "stat", path: "a" });

  it("can be gzipped, in parts", async () => {
    const path = `${scratchFolder()}/work.gz`;
    const file = await RecordingFile.open(path, new VirtualClock(), expect.fail);
    file.add(headerLine(""));
    for (let count = 0; count < 20_000; count++) file.add(line);
    await file.close();
    expect(readFileSync(path).length).toBeLessThan(20_000);
    expect((await traceAt(path)).events).toBe(20_000);
  });

  it("is never one that has contents", async () => {
    const path = `${scratchFolder()}/notes`;
    writeFileSync(path, "mine");
    await expect(RecordingFile.open(path, new VirtualClock(), expect.fail)).rejects.toThrow(/exists/);
    expect(readFileSync(path, "utf8")).toBe("mine");
  });

  it("stops, and says so once, when it falls behind", async () => {
    const causes: string[] = [];
    const file = await RecordingFile.open(`${scratchFolder()}/work.gz`, new VirtualClock(), (cause) =>
      causes.push(cause),
    );
    for (let count = 0; count < 40; count++) file.add(line.repeat(40_000));
    await file.close();
    expect(causes).toEqual(["its disk cannot keep up"]);
  });
});
