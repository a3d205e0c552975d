/** The contracts of `Disk` and `Database`, for the real and the simulated platform alike. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { afterEach, beforeEach, describe, expect, test } from "vitest";
import { type Database, numberKey, prefixRange, type Write } from "./database.js";
import { readWholeFile, replaceFile } from "./disk.js";
import type { Platform } from "./platform.js";
import { realPlatform } from "./real/platform.js";
import { SeededRandom } from "./simulated/seeded-random.js";
import { Simulation } from "./simulated/simulation.js";

const failsWith = (code: string) => expect.objectContaining({ code });

describe.each(["real", "simulated"])("the %s platform", (kind) => {
  let platform: Platform;
  let root: string;
  let run: <T>(work: Promise<T>) => Promise<T>;

  beforeEach(() => {
    const simulation = new Simulation(1);
    platform = kind === "real" ? realPlatform() : simulation.host("10.0.0.1").boot();
    root = kind === "real" ? mkdtempSync(`${tmpdir()}/mfs-test-`) : "/data";
    run = (work) => (kind === "real" ? work : simulation.clock.run(work));
    platform.disk.makeDirectory(root);
  });

  afterEach(() => {
    if (kind === "real") rmSync(root, { recursive: true });
  });

  describe("disk", () => {
    const read = (name: string) => readWholeFile(platform.disk, `${root}/${name}`).toString();
    const put = (name: string, text: string) => {
      const file = platform.disk.open(`${root}/${name}`, "create");
      file.write(Buffer.from(text), 0);
      file.close();
    };

    test("creates without truncating", () => {
      put("a", "hello");
      put("a", "J");
      expect(read("a")).toBe("Jello");
      expect(platform.disk.sizeOf(`${root}/a`)).toBe(5);
      expect(platform.disk.sizeOf(`${root}/b`)).toBeUndefined();
    });

    test("writes many parts in the background", async () => {
      put("a", "head tail");
      const parts = Array.from({ length: 3000 }, (_, index) => Buffer.from(`${index},`));
      const file = platform.disk.open(`${root}/a`, "existing");
      await run(file.writeInBackground(parts, 5));
      file.close();
      expect(read("a")).toBe(`head ${parts.join("")}`);
    });

    test("fails with errno names", () => {
      const { disk } = platform;
      put("a", "x");
      expect(() => disk.open(`${root}/b`, "existing")).toThrow(failsWith("ENOENT"));
      expect(() => disk.open(`${root}/b/c`, "create")).toThrow(failsWith("ENOENT"));
      expect(() => disk.open(`${root}/a/c`, "create")).toThrow(failsWith("ENOTDIR"));
      expect(() => disk.open(root, "create")).toThrow(failsWith("EISDIR"));
      expect(() => disk.rename(`${root}/b`, `${root}/c`)).toThrow(failsWith("ENOENT"));
      expect(() => disk.list(`${root}/b`)).toThrow(failsWith("ENOENT"));
      expect(() => disk.makeDirectory(`${root}/a`)).toThrow(failsWith("EEXIST"));
      const file = disk.open(`${root}/a`, "existing");
      file.close();
      expect(() => file.size()).toThrow(failsWith("EBADF"));
    });

    test("agrees with a buffer under random writes and truncations", () => {
      const random = new SeededRandom(2);
      const file = platform.disk.open(`${root}/a`, "create");
      const model = Buffer.alloc(40_000);
      let size = 0;
      for (let step = 0; step < 500; step++) {
        const at = random.below(30_000);
        if (random.below(4) === 0) {
          file.truncate(at);
          model.fill(0, at);
          size = at;
        } else {
          const data = random.bytes(1 + random.below(9000));
          file.write(data, at);
          size = Math.max(size, at + data.copy(model, at));
        }
        const into = Buffer.alloc(12_000, 1);
        const from = random.below(40_000);
        const expected = model.subarray(from, Math.min(size, from + into.length));
        expect(into.subarray(0, file.read(into, from)).equals(expected)).toBe(true);
        expect(file.size()).toBe(size);
      }
      file.close();
    });

    test("keeps a sparse file past 4 GB", () => {
      const file = platform.disk.open(`${root}/a`, "create");
      file.write(Buffer.from("end"), 5 * 2 ** 30);
      const into = Buffer.alloc(9, 1);
      expect(into.toString("latin1", 0, file.read(into, 5 * 2 ** 30 - 2))).toBe("\0\0end");
      file.close();
    });

    test("keeps an open file through a rename over it and a removal", () => {
      put("a", "old");
      put("b", "newer");
      const file = platform.disk.open(`${root}/a`, "existing");
      platform.disk.rename(`${root}/b`, `${root}/a`);
      expect(read("a")).toBe("newer");
      platform.disk.remove(`${root}/a`);
      platform.disk.remove(`${root}/a`);
      expect([file.size(), platform.disk.list(root)]).toEqual([3, []]);
      file.close();
    });

    test.each([2, 100])("syncs %i files in new directories, passing over missing ones", async (count) => {
      platform.disk.makeDirectory(`${root}/x/y`);
      const names = Array.from({ length: count }, (_, index) => `x/y/${index}`);
      for (const name of names) put(name, name);
      await run(platform.disk.sync([...names, "gone", "no/where"].map((name) => `${root}/${name}`)));
      expect(platform.disk.list(`${root}/x/y`)).toHaveLength(count);
    });

    test("finishes a sync whose file is closed meanwhile, and replaces a file", async () => {
      const file = platform.disk.open(`${root}/a`, "create");
      file.write(Buffer.from("a long one"), 0);
      const synced = file.sync();
      file.close();
      await run(synced);
      await run(replaceFile(platform.disk, `${root}/a`, Buffer.from("short")));
      expect([read("a"), platform.disk.list(root)]).toEqual(["short", ["a"]]);
    });

    test("gives a lock to one holder at a time", () => {
      const first = platform.disk.lock(`${root}/lock`)!;
      expect(platform.disk.lock(`${root}/lock`)).toBeUndefined();
      first.release();
      const second = platform.disk.lock(`${root}/lock`)!;
      first.release();
      expect(platform.disk.lock(`${root}/lock`)).toBeUndefined();
      second.release();
    });

    test("reports its space", () => {
      const { totalBytes, freeBytes } = platform.disk.space(root);
      expect(freeBytes).toBeGreaterThan(0);
      expect(totalBytes).toBeGreaterThanOrEqual(freeBytes);
    });
  });

  describe("database", () => {
    let database: Database;
    beforeEach(() => {
      database = platform.openDatabase(`${root}/db`);
    });
    afterEach(() => database.close());

    test("agrees with a sorted map, on keys of every code unit", () => {
      const random = new SeededRandom(3);
      const key = () =>
        String.fromCharCode(...Array.from({ length: 1 + random.below(2) }, () => 1 + random.below(255)));
      const model = new Map<string, Buffer>();
      for (let step = 0; step < 150; step++) {
        const writes = Array.from(
          { length: 40 },
          (): Write => [key(), random.below(4) ? random.bytes(random.below(4)) : undefined],
        );
        database.write(writes);
        for (const [name, value] of writes) value ? model.set(name, value) : model.delete(name);
        const range = { from: key(), to: key(), reverse: step % 2 === 0, limit: random.pick([undefined, 0, 7]) };
        const names = [...model.keys()].filter((name) => name >= range.from && name < range.to).sort();
        const expected = (range.reverse ? names.reverse() : names).slice(0, range.limit);
        const rows = database.scan(range).map(([name, value]) => name + value.toString("hex"));
        expect(rows).toEqual(expected.map((name) => name + model.get(name)!.toString("hex")));
        expect(database.get(writes[0]![0])).toEqual(model.get(writes[0]![0]));
      }
      expect(database.verify()).toEqual([]);
    });

    test("scans a prefix that has been emptied in the middle", () => {
      const keys = Array.from({ length: 3000 }, (_, index) => `k${numberKey(index)}`);
      database.write(["j", ...keys, "l"].map((key) => [key, Buffer.alloc(0)]));
      database.write(keys.slice(1, -1).map((key) => [key, undefined]));
      expect(database.scan(prefixRange("k")).map(([key]) => key)).toEqual([keys[0], keys[2999]]);
    });

    test("joins values that hold any byte", () => {
      const values = [Buffer.from([0, 255, 0]), Buffer.alloc(0), Buffer.from([0xc3, 0, 1]), Buffer.from([9])];
      database.write(values.map((value, index) => [`k${index}`, value]));
      expect(database.join({ ...prefixRange("k"), limit: 3 })).toEqual(["k2", Buffer.concat(values.slice(0, 3))]);
      expect(database.join({ from: "k1", to: "k2" })).toEqual(["k1", Buffer.alloc(0)]);
      expect(database.join(prefixRange("l"))).toBeUndefined();
    });

    test("writes all of a batch or none", () => {
      function* failing(): Iterable<Write> {
        yield ["a", Buffer.from("1")];
        throw new Error("midway");
      }
      expect(() => database.write(failing())).toThrow("midway");
      expect(database.get("a")).toBeUndefined();
    });

    test("shares no memory with its callers", () => {
      const value = Buffer.from("1");
      database.write([["a", value]]);
      value.fill(0);
      database.get("a")!.fill(0);
      expect(database.get("a")).toEqual(Buffer.from("1"));
    });

    test("is a file that others can open, during and after overlapping syncs", async () => {
      const other = platform.openDatabase(`${root}/db`);
      const syncs = ["1", "2", "3"].map((text) => {
        other.write([["a", Buffer.from(text)]]);
        return other.sync();
      });
      expect(database.get("a")).toEqual(Buffer.from("3"));
      await run(Promise.all(syncs));
      other.close();
      expect(() => other.get("a")).toThrow(failsWith("EBADF"));
      database.close();
      database = platform.openDatabase(`${root}/db`);
      expect(database.get("a")).toEqual(Buffer.from("3"));
      expect(platform.disk.sizeOf(`${root}/db`)).toBeDefined();
      expect(() => platform.openDatabase(`${root}/no/db`)).toThrow(failsWith("ENOENT"));
    });
  });
});
