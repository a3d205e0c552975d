/**
 * What every back end must do. `withStorage` runs a test on empty storage, and gives it `open(afterCrash)`, which opens a
 * `MetaStore` or `ChunkStores` there: beside those that are open, or after as harsh a crash as the back end can be given.
 */
import { describe, expect, it } from "vitest";
import { packChunk } from "../../src/chunks/index.js";
import { SeededRandom } from "../../src/platform/simulated/seeded-random.js";
import { CHUNK_HEADER_BYTES } from "../../src/server/stores/chunk-store.js";
import { GuardError } from "../../src/server/stores/errors.js";

/** `body` gets a store, and ways to open another. */
function contractTest(withStorage, name, body) {
  it(name, () =>
    withStorage(async (open) => {
      let opened = [];
      const beside = async () => opened[opened.push(await open(false)) - 1];
      const afterCrash = async () => {
        opened = [await open(true)];
        return opened[0];
      };
      try {
        await body(await beside(), { beside, afterCrash });
      } finally {
        for (const store of opened) await store.close();
      }
    }),
  );
}

/** Whether a commit's guards held. */
export async function holds(commit) {
  try {
    await commit;
    return true;
  } catch (error) {
    if (error instanceof GuardError) return false;
    throw error;
  }
}

export function metaStoreContract(withStorage) {
  const row = (key) => [key, Buffer.from(`value of ${key}`)];
  const test = (name, body) => contractTest(withStorage, name, body);

  describe("a metadata store", () => {
    test("scans half-open ranges in the order of code units", async (store) => {
      const keys = ["A", "a", "a\x01", "a\x7f", "a\x80", "a\xff", "b"];
      await store.commit(keys.toReversed().map(row));
      expect(await store.scan("a", "b", 100)).toEqual(keys.slice(1, -1).map(row));
      expect(await store.scan("a\x01", "z", 2)).toEqual(keys.slice(2, 4).map(row));
      expect(await store.scan("", "\xff", Number.POSITIVE_INFINITY)).toEqual(keys.map(row));
      expect(await store.scan("c", "z", 100)).toEqual([]);
      expect(await store.scan("a", "z", 0)).toEqual([]);
    });

    test("keeps any bytes in long keys and large values", async (store) => {
      const key = String.fromCharCode(...Array.from({ length: 765 }, (_, index) => 1 + ((index * 7) % 255)));
      const value = new SeededRandom(2).bytes(300_000);
      await store.commit([[key, value], row("NULL"), row("\\x00'\"{,}")]);
      const found = await Promise.all([key, "absent", "NULL", "\\x00'\"{,}", "NULL"].map((each) => store.get(each)));
      expect(found[0].equals(value)).toBe(true);
      expect(found.slice(1)).toEqual([undefined, row("NULL")[1], row("\\x00'\"{,}")[1], row("NULL")[1]]);
    });

    test("applies a commit's writes in order", async (store) => {
      await store.commit([row("a"), row("b")]);
      await store.commit([["a", undefined], ["b", undefined], ["b", Buffer.alloc(0)], row("c"), ["c", undefined]]);
      expect(await store.scan("a", "z", 100)).toEqual([["b", Buffer.alloc(0)]]);
      expect([await store.get("a"), await store.get("b")]).toEqual([undefined, Buffer.alloc(0)]);
    });

    test("keeps what it has acknowledged", async (store, { afterCrash }) => {
      await Promise.all([store.commit([row("a")]), store.commit([row("b")])]);
      const again = await afterCrash();
      expect(await again.scan("a", "z", 100)).toEqual([row("a"), row("b")]);
      expect(await again.verify()).toEqual([]);
    });

    test("writes nothing unless every guard holds", async (store) => {
      const empty = Buffer.alloc(0);
      const good = [row("a"), ["e", empty], ["x", undefined]];
      await store.commit(good);
      for (const bad of [["a", undefined], ["a", empty], ["e", undefined], ["x", empty], row("e")]) {
        for (const writes of [[], [row("b"), ["a", undefined]]]) {
          await expect(store.commit(writes, [...good, bad])).rejects.toMatchObject({ name: "GuardError", key: bad[0] });
        }
      }
      await store.commit([], good);
      await store.commit([]);
      expect(await store.scan("a", "z", 100)).toEqual(good.slice(0, 2));
      await store.commit([["a", undefined], row("x")], good);
      expect(await store.scan("a", "z", 100)).toEqual([["e", empty], row("x")]);
    });

    test("lets one of many claim an absent row", async (store, { beside }) => {
      const stores = [store, await beside(), await beside()];
      for (let round = 0; round < 10; round++) {
        const key = `lease${round}`;
        const claims = [...stores, ...stores].map((each, index) =>
          holds(each.commit([[key, Buffer.of(index)]], [[key, undefined]])),
        );
        const winners = (await Promise.all(claims)).flatMap((won, index) => (won ? [Buffer.of(index)] : []));
        expect(winners).toEqual([await store.get(key)]);
      }
    });

    test("lets one of two commit when each changes what the other guards", async (store, { beside }) => {
      const other = await beside();
      for (let round = 0; round < 20; round++) {
        const [a, b] = [`a${round}`, `b${round}`];
        const commits = [store.commit([row(a)], [[b, undefined]]), other.commit([row(b)], [[a, undefined]])];
        expect((await Promise.all(commits.map(holds))).sort()).toEqual([false, true]);
      }
    });

    test("loses no increment of a counter", async (store, { beside }) => {
      const count = async (each) => {
        for (let done = 0; done < 15; ) {
          const before = await each.get("n");
          if (await holds(each.commit([["n", Buffer.of((before?.[0] ?? 0) + 1)]], [["n", before]]))) done++;
        }
      };
      await Promise.all([store, await beside(), await beside()].map(count));
      expect(await store.get("n")).toEqual(Buffer.of(45));
    });

    test("commits nothing under a fence once that has been replaced", async (store, { beside }) => {
      const other = await beside();
      for (let round = 0; round < 10; round++) {
        const fence = ["fence", round % 2 ? Buffer.of(round) : undefined];
        await store.commit([fence]);
        const write = async (lane) => {
          for (let step = 0; await holds(store.commit([row(`w${round}.${lane}.${step}`)], [fence])); ) step++;
        };
        const writing = Promise.all([0, 1, 2].map(write));
        await other.commit([row("fence")]);
        const seen = await other.scan("w", "x", 100_000);
        await writing;
        expect(await other.scan("w", "x", 100_000)).toEqual(seen);
      }
    });
  });
}

export function chunkStoreContract(withStorage) {
  const random = new SeededRandom(1);
  const chunks = [1, 3000, 48 * 1024, 700, 9000].map((size) => packChunk(random.bytes(size), false));
  chunks.push(packChunk(Buffer.alloc(20_000), true));
  const hex = (buffers) => buffers.map((buffer) => buffer?.toString("hex"));
  const appendEach = async (store) => (await Promise.all(chunks.map((chunk) => store.append([chunk])))).flat();
  const packsOf = async (store) => (await store.list()).map(({ pack }) => pack).sort();
  const test = (name, body) => contractTest(withStorage, name, body);

  describe("a chunk store", () => {
    test("keeps what it has acknowledged, and reads it in any order", async (stores, { afterCrash }) => {
      const store = stores.of(2);
      const locations = [...(await appendEach(store)), ...(await store.append(chunks))];
      const data = hex([...chunks, ...chunks].map((chunk) => chunk.data));
      expect(hex(await store.read([...locations, ...locations]))).toEqual([...data, ...data]);
      expect(hex(await (await afterCrash()).of(2).read(locations.toReversed()))).toEqual(data.toReversed());
    });

    test("describes its packs by itself", async (stores, { afterCrash }) => {
      const locations = await appendEach(stores.of(1));
      const again = (await afterCrash()).of(1);
      const entries = [];
      for (const { pack, bytes } of await again.list()) {
        const found = await again.seal(pack);
        expect(found.reduce((sum, entry) => sum + CHUNK_HEADER_BYTES + entry.location.length, 0)).toBe(bytes);
        entries.push(...found);
      }
      const expected = chunks.map(({ hash, size }, index) => ({ hash, size, location: locations[index] }));
      expect(entries.toSorted((a, b) => a.size - b.size)).toEqual(expected.toSorted((a, b) => a.size - b.size));
    });

    for (const who of ["itself", "another process"]) {
      test(`adds nothing to a pack that is sealed or removed by ${who}`, async (stores, { beside }) => {
        const store = stores.of(1);
        const other = who === "itself" ? store : (await beside()).of(1);
        const [first] = await store.append([chunks[0]]);
        await other.seal(first.pack);
        const [second] = await store.append([chunks[0]]);
        expect(await store.read([second])).toEqual([chunks[0].data]);
        await Promise.all([other.remove(second.pack), other.remove(second.pack)]);
        const [third] = await store.append([chunks[0]]);
        expect(await store.read([first, second, third])).toEqual([chunks[0].data, undefined, chunks[0].data]);
        expect(await packsOf(store)).toEqual([first.pack, third.pack].sort());
        expect(await other.seal(first.pack)).toHaveLength(1);
      });
    }

    test("shows each process what the others append", async (stores, { beside }) => {
      const both = [stores.of(3), (await beside()).of(3)];
      for (const chunk of chunks) {
        const locations = (await Promise.all(both.map((store) => store.append([chunk])))).flat();
        expect(locations[0].pack).not.toBe(locations[1].pack);
        for (const store of both) expect(hex(await store.read(locations))).toEqual(hex([chunk.data, chunk.data]));
        expect(await both[0].list()).toEqual(await both[1].list());
      }
    });

    test("reports as missing only what is not there", async (stores) => {
      const store = stores.of(4);
      expect([await store.list(), await store.append([]), await store.read([])]).toEqual([[], [], []]);
      expect([await store.seal(7), await store.readPack(7)]).toEqual([[], undefined]);
      const [there] = await store.append([chunks[3]]);
      const beyond = [1, 700, 10_000_000].map((shift) => ({ ...there, offset: there.offset + shift }));
      expect(await store.read([...beyond, there])).toEqual([undefined, undefined, undefined, chunks[3].data]);
      expect(await store.read([beyond[1]])).toEqual([undefined]);
      expect((await store.space()).freeBytes).toBeGreaterThan(0);
    });

    test("keeps volumes apart, and destroys one alone", async (stores) => {
      const volumes = [1, 2, 20];
      const locations = await Promise.all(volumes.map(async (volume) => (await stores.of(volume).append(chunks))[0]));
      expect(await stores.of(2).read(locations)).toEqual([undefined, chunks[0].data, undefined]);
      const remaining = () => Promise.all(volumes.map((volume) => packsOf(stores.of(volume))));
      await stores.destroy(1);
      expect(await remaining()).toEqual([[], [locations[1].pack], [locations[2].pack]]);
      for (const volume of [2, 2, 99]) await stores.destroy(volume);
      expect(await remaining()).toEqual([[], [], [locations[2].pack]]);
    });

    test("takes a whole pack under its own number, even a torn or empty one", async (stores, { afterCrash }) => {
      const locations = await stores.of(1).append(chunks);
      const { pack } = locations[0];
      const bytes = await stores.of(1).readPack(pack);
      await stores.of(2).writePack(pack, bytes);
      await stores.of(2).writePack(pack, bytes.subarray(0, -1));
      await stores.of(3).writePack(pack, Buffer.alloc(0));
      const again = await afterCrash();
      const data = chunks.slice(0, -1).map((chunk) => chunk.data);
      expect(hex(await again.of(2).read(locations))).toEqual(hex([...data, undefined]));
      expect((await again.of(2).seal(pack)).map((entry) => entry.location)).toEqual(locations.slice(0, -1));
      expect(await again.of(3).list()).toEqual([{ pack, bytes: 0 }]);
      expect(await again.of(3).read([locations[0]])).toEqual([undefined]);
    });

    test("finishes the appends under way when it is closed", async (stores, { afterCrash }) => {
      const store = stores.of(1);
      const appended = appendEach(store);
      await store.close();
      const again = await afterCrash();
      expect(hex(await again.of(1).read(await appended))).toEqual(hex(chunks.map((chunk) => chunk.data)));
    });
  });
}
