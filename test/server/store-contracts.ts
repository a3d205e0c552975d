/**
 * What every back end must do. `withStore` runs a test on empty storage, and gives it a function that opens a store there.
 * Opening again should be as harsh as the back end allows: after a power cut, where that can be simulated.
 */
import { describe, expect, it } from "vitest";
import { packChunk } from "../../src/chunks/index.js";
import { SeededRandom } from "../../src/platform/simulated/seeded-random.js";
import { CHUNK_HEADER_BYTES } from "../../src/server/stores/chunk-store.js";

function contractTest(withStore, name, body) {
  it(name, () =>
    withStore(async (open) => {
      const stores = [];
      const tracked = async () => stores[stores.push(await open()) - 1];
      await body(await tracked(), tracked);
      await stores.at(-1).close();
    }),
  );
}

export function metaStoreContract(withStore) {
  const row = (key) => [key, Buffer.from(`value of ${key}`)];
  describe("a metadata store", () => {
    contractTest(withStore, "scans half-open ranges in the order of code units", async (store) => {
      const keys = ["A", "a", "a\x01", "a\x7f", "a\x80", "a\xff", "b"];
      await store.commit(keys.toReversed().map(row));
      expect(await store.scan("a", "b", 100)).toEqual(keys.slice(1, -1).map(row));
      expect(await store.scan("a\x01", "z", 2)).toEqual(keys.slice(2, 4).map(row));
      expect(await store.scan("c", "z", 100)).toEqual([]);
    });

    contractTest(withStore, "applies a commit's writes in order", async (store) => {
      await store.commit([row("a"), row("b")]);
      await store.commit([
        ["a", undefined],
        ["b", undefined],
        ["b", Buffer.alloc(0)],
        ["c", undefined],
      ]);
      expect([await store.get("a"), await store.get("b")]).toEqual([undefined, Buffer.alloc(0)]);
    });

    contractTest(withStore, "keeps what it has acknowledged", async (store, reopen) => {
      await Promise.all([store.commit([row("a")]), store.commit([row("b")])]);
      const again = await reopen();
      expect(await again.scan("a", "z", 100)).toEqual([row("a"), row("b")]);
      expect(await again.verify()).toEqual([]);
    });
  });
}

export function chunkStoreContract(withStore) {
  const random = new SeededRandom(1);
  const chunks = [1, 3000, 48 * 1024, 700, 9000].map((size) => packChunk(random.bytes(size), false));
  chunks.push(packChunk(Buffer.alloc(20_000), true));
  const hex = (buffers) => buffers.map((buffer) => buffer?.toString("hex"));
  const appendEach = async (store) => (await Promise.all(chunks.map((chunk) => store.append([chunk])))).flat();

  describe("a chunk store", () => {
    contractTest(withStore, "keeps what it has acknowledged, and reads it in any order", async (store, reopen) => {
      const locations = [...(await appendEach(store)), ...(await store.append(chunks))];
      const data = hex([...chunks, ...chunks].map((chunk) => chunk.data));
      expect(hex(await store.read(locations))).toEqual(data);
      expect(hex(await (await reopen()).read(locations.toReversed()))).toEqual(data.toReversed());
    });

    contractTest(withStore, "describes its packs by itself", async (store, reopen) => {
      const locations = await appendEach(store);
      const again = await reopen();
      const entries = [];
      for (const { pack, bytes } of await again.list()) {
        const found = await again.seal(pack);
        expect(found.reduce((sum, entry) => sum + CHUNK_HEADER_BYTES + entry.location.length, 0)).toBe(bytes);
        entries.push(...found);
      }
      const expected = chunks.map(({ hash, size }, index) => ({ hash, size, location: locations[index] }));
      expect(entries.toSorted((a, b) => a.size - b.size)).toEqual(expected.toSorted((a, b) => a.size - b.size));
    });

    contractTest(withStore, "adds nothing to a pack that is sealed or removed", async (store) => {
      const [first] = await store.append([chunks[0]]);
      await store.seal(first.pack);
      const [second] = await store.append([chunks[0]]);
      await Promise.all([store.remove(second.pack), store.remove(second.pack)]);
      const [third] = await store.append([chunks[0]]);
      expect(await store.read([first, second, third])).toEqual([chunks[0].data, undefined, chunks[0].data]);
      expect((await store.list()).map(({ pack }) => pack).sort()).toEqual([first.pack, third.pack].sort());
    });
  });
}
