import * as fs from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { scratchFolder, simulate, traceOf } from "../../../test/support/traces.js";
import { PAPER_SETTINGS } from "../../cachemgr/index.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import type { ErrnoCode } from "../../protocol/errors.js";
import type { Call } from "../traces/event.js";
import { matchesWildcard } from "./wildcard.js";

const KB = 1024;

function session(path: string, handle: number, bytes: number, more: object = {}): Call[] {
  return [
    { op: "open", path, handle, ...more },
    { op: "read", handle, offset: 0, length: bytes, ...more },
    { op: "close", handle, ...more },
  ];
}

/** Random calls by four processes on a few names of a real folder, with the results that the kernel gave. */
function observeRandomCalls(seed: number): Call[] {
  const random = new SeededRandom(seed);
  const root = scratchFolder();
  const at = (path: string) => join(root, path);
  for (const folder of ["d", "e"]) fs.mkdirSync(at(folder));
  for (const file of ["a", "d/a", "d/b", "e/b"]) fs.writeFileSync(at(file), random.bytes(random.below(90 * KB)));
  const open: number[] = [];
  const calls: Call[] = [];
  for (let step = 0; step < 400; step++) {
    const file = () => random.pick(["", "d/", "e/", "f/"]) + random.pick(["a", "b", "c"]);
    const [path, to, folder, otherFolder] = [file(), file(), random.pick([..."def"]), random.pick([..."def"])];
    const [offset, length] = [random.below(60 * KB), random.below(40 * KB)];
    const handle = open.length > 0 ? random.pick(open) : -1;
    const opening = (flags: string, how: object): [Call, () => object] => [
      { op: "open", path, handle: 0, write: true, ...how },
      () => ({ handle: open[open.push(fs.openSync(at(path), flags)) - 1] }),
    ];
    const onPaths: [Call, () => unknown][] = [
      opening("r+", {}),
      opening("wx+", { create: "new" }),
      opening("w+", { create: "maybe", truncate: true }),
      [{ op: "stat", path }, () => ({ size: fs.statSync(at(path)).size })],
      [{ op: "delete", path, type: "file" }, () => fs.unlinkSync(at(path))],
      [{ op: "mkdir", path: folder }, () => fs.mkdirSync(at(folder))],
      [{ op: "list", path: folder }, () => ({ count: fs.readdirSync(at(folder)).length })],
      [{ op: "stat", path: folder }, () => void fs.statSync(at(folder))],
    ];
    if (fs.existsSync(at(path)) && fs.existsSync(join(at(to), "..")))
      onPaths.push([{ op: "rename", path, to }, () => fs.renameSync(at(path), at(to))]);
    if (fs.existsSync(at(folder)) && !fs.existsSync(at(otherFolder)))
      onPaths.push([{ op: "rename", path: folder, to: otherFolder }, () => fs.renameSync(at(folder), at(otherFolder))]);
    const onHandles: [Call, () => unknown][] = [
      [
        { op: "read", handle, offset, length },
        () => ({ count: fs.readSync(handle, Buffer.alloc(length), 0, length, offset) }),
      ],
      [
        { op: "write", handle, offset, length },
        () => void fs.writeSync(handle, Buffer.alloc(length), 0, length, offset),
      ],
      [{ op: "truncate", handle, size: offset }, () => fs.ftruncateSync(handle, offset)],
      [{ op: "fstat", handle }, () => ({ size: fs.fstatSync(handle).size })],
      [{ op: "close", handle }, () => fs.closeSync(open.splice(open.indexOf(handle), 1)[0]!)],
    ];
    const [call, perform] = random.pick(handle < 0 ? onPaths : [...onPaths, ...onHandles, ...onHandles]);
    const who = { process: `p${random.below(4)}`, timeMs: step };
    try {
      calls.push({ ...call, ...who, ...(perform() as object) });
    } catch (error) {
      calls.push({ ...call, ...who, error: (error as { code: ErrnoCode }).code });
    }
  }
  for (const fd of open) fs.closeSync(fd);
  return calls;
}

describe("inference", () => {
  it("finds what was there, under its first name and at its first size", async () => {
    const { initial } = await traceOf([
      { op: "stat", path: "none/such", error: "ENOENT" },
      { op: "rename", path: "old", to: "new" },
      { op: "open", path: "new/file", handle: 1, write: true },
      { op: "read", handle: 1, offset: 100, length: 500, count: 50 },
      { op: "write", handle: 1, offset: 150, length: 1000 },
      { op: "read", handle: 1, offset: 0, length: 1150 },
      { op: "open", path: "made", handle: 2, create: "maybe" },
      { op: "open", path: "kept", handle: 3, create: "maybe" },
      { op: "read", handle: 3, offset: 0, length: 7 },
      { op: "delete", path: "full", type: "directory", error: "ENOTEMPTY" },
    ]);
    expect(initial.map(({ path, type, size }) => [path, type, size])).toEqual([
      ["old", "directory", 0],
      ["old/file", "file", 150],
      ["kept", "file", 7],
      ["full", "directory", 0],
      ["full/unseen-entry", "file", 0],
    ]);
  });
});

describe("a replay", () => {
  it.each([1, 2, 3, 4])("gives the kernel's results when processes share files (seed %i)", async (seed) => {
    const trace = await traceOf(observeRandomCalls(seed));
    const measures = await simulate(trace, { link: "64KB/s,100ms", timeScale: seed % 2 });
    expect(measures.firstMismatches).toEqual([]);
    expect(measures.operations).toBe(400);
  });

  it("reports each result that differs, with its line", async () => {
    const trace = await traceOf([
      { op: "open", path: "f", handle: 1, create: "new" },
      { op: "write", handle: 1, offset: 0, length: 10 },
      { op: "read", handle: 1, offset: 0, length: 20 },
      { op: "stat", path: "f", size: 11 },
      { op: "stat", path: "f", type: "directory" },
      { op: "stat", path: "f", error: "ENOENT" },
      { op: "delete", path: "f" },
      { op: "open", path: "f", handle: 2 },
      { op: "close", handle: 2 },
    ]);
    const { mismatches, firstMismatches, bytesRead } = await simulate(trace);
    expect([mismatches, bytesRead]).toEqual([6, 10]);
    expect(firstMismatches.map(({ line, expected, actual }) => [line, expected, actual])).toEqual([
      [4, "20 bytes", "10 bytes"],
      [5, "11 bytes", "10 bytes"],
      [6, "a directory", "a file"],
      [7, "ENOENT", "success"],
      [9, "success", "ENOENT"],
      [10, "success", "EBADF"],
    ]);
  });

  it("keeps think time, without the time that the traced calls took, and scales it", async () => {
    const trace = await traceOf([
      { op: "stat", path: "", timeMs: 5000, durationMs: 4000 },
      ...Array.from({ length: 1001 }, (_, index): Call => ({ op: "stat", path: "", timeMs: 11_000 + index / 2 })),
    ]);
    expect((await simulate(trace)).seconds).toBeCloseTo(2.5, 1);
    expect((await simulate(trace, { timeScale: 4 })).seconds).toBeCloseTo(10, 1);
    expect((await simulate(trace, { timeScale: 0 })).seconds).toBeCloseTo(0, 1);
  });

  it("does not make one process wait for another's slow read", async () => {
    const trace = await traceOf([
      ...session("large", 1, 640 * KB, { process: "slow" }),
      { op: "mkdir", path: "d", process: "quick", timeMs: 0 },
      { op: "stat", path: "d", process: "quick", timeMs: 9000 },
    ]);
    const { seconds } = await simulate(trace, { link: "64KB/s,20ms" });
    expect(seconds).toBeGreaterThan(10);
    expect(seconds).toBeLessThan(15);
  });

  it("measures hits, bytes by priority and the last commit, from a cold cache", async () => {
    const trace = await traceOf([
      ...[1, 2, 3, 4].flatMap((handle) => session("f", handle, 128 * KB)),
      { op: "open", path: "out", handle: 5, create: "new" },
      { op: "write", handle: 5, offset: 0, length: 256 * KB },
    ]);
    const measures = await simulate(trace, { link: "64KB/s,20ms", settings: PAPER_SETTINGS });
    const level = (name: string) => measures.bytesByPriority!.find((row) => row.level === name)!;
    expect(measures).toMatchObject({ hitRate: 0.75, bytesRead: 512 * KB, bytesWritten: 256 * KB });
    expect(level("fetch").received / (128 * KB)).toBeCloseTo(1, 1);
    expect(level("store-data").sent / (256 * KB)).toBeCloseTo(1, 1);
    expect(measures.lastReadSeconds).toBeGreaterThan(2);
    expect(measures.lastCommitSeconds! - measures.seconds).toBeGreaterThan(4);
    expect(measures.latency.open).toMatchObject({ count: 5, p50Ms: 0 });
    expect(measures.latency.open!.maxMs).toBeGreaterThan(2000);
    expect(measures.timeline.at(-1)).toMatchObject({ operations: 14, unsentBytes: 0 });
  });

  it("leaves out files over a size, also one that grows and replaces another", async () => {
    const calls: Call[] = [
      ...session("large", 1, 200 * KB),
      ...session("small", 2, KB),
      { op: "open", path: "next", handle: 3, create: "new" },
      { op: "write", handle: 3, offset: 0, length: 60 * KB },
      { op: "write", handle: 3, offset: 60 * KB, length: 60 * KB },
      { op: "rename", path: "next", to: "small" },
      { op: "delete", path: "small" },
      { op: "open", path: "small", handle: 4, create: "new" },
    ];
    const measures = await simulate(await traceOf(calls, { maxFileBytes: 100 * KB }));
    expect(measures).toMatchObject({ operations: 4, mismatches: 0, bytesRead: KB, bytesWritten: 0 });
  });

  it("ends when it is aborted", async () => {
    const trace = await traceOf([0, 3_600_000].map((timeMs) => ({ op: "stat", path: "", timeMs })));
    const stop = new AbortController();
    const onSample = ({ seconds }: { seconds: number }) => seconds > 1 && stop.abort(new Error("enough"));
    await expect(simulate(trace, { signal: stop.signal, onSample })).rejects.toThrow("enough");
  });
});

it("matches wildcards", () => {
  const names = ["a.txt", "a.txt.bak", "ab.txt", ".txt", "*b"];
  expect(names.filter((name) => matchesWildcard("*.txt", name))).toEqual(["a.txt", "ab.txt", ".txt"]);
  expect(names.filter((name) => matchesWildcard("?.t*t*", name))).toEqual(["a.txt", "a.txt.bak"]);
});
