import { describe, expect, it, onTestFinished, vi } from "vitest";
import { temporaryFolder } from "../../../test/support/services.js";
import { packChunk } from "../../chunks/index.js";
import { realPlatform } from "../../platform/real/platform.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { copyPacks, copyRows } from "./copy.js";
import { DatabaseMetaStore } from "./database-meta-store.js";
import { DiskChunkStore, DiskChunkStores } from "./disk-chunk-store.js";
import { GuardError } from "./errors.js";

const platform = realPlatform();
const interrupt = () => {
  throw new Error("interrupted");
};

describe("copying rows", () => {
  const row = (key, text = key) => [key, Buffer.from(text)];
  const rows = Array.from({ length: 600 }, (_, index) => row(`k${1000 + index}`));
  const all = (store) => store.scan("", "\xff", 1000);
  async function storeWith(contents) {
    const store = await DatabaseMetaStore.open(platform.openDatabase(`${temporaryFolder()}/meta.db`));
    onTestFinished(() => store.close());
    await store.commit(contents);
    return store;
  }

  it("goes on after an interruption", async () => {
    const [from, to] = [await storeWith(rows), await storeWith([])];
    await expect(copyRows(from, to, { onProgress: interrupt })).rejects.toThrow("interrupted");
    const commit = vi.spyOn(to, "commit");
    expect(await copyRows(from, to)).toEqual({ rows: 600, bytes: 6000 });
    expect(commit.mock.calls.flatMap(([writes]) => writes)).toEqual(rows.slice(256));
    expect(await all(to)).toEqual(rows);
  });

  it("leaves other data alone, unless told to replace it while a guard holds", async () => {
    const others = [row("k1300", "older"), row("mark"), row("z")];
    const [from, to] = [await storeWith(rows), await storeWith(others)];
    const options = { replace: true, skips: (key) => key === "mark" };
    await expect(copyRows(from, to)).rejects.toThrow(/already holds other metadata/);
    await expect(copyRows(from, to, { ...options, guards: [row("mark", "mine")] })).rejects.toThrow(GuardError);
    expect(await all(to)).toEqual(others);
    await copyRows(from, to, { ...options, guards: [row("mark")] });
    expect(await all(to)).toEqual([...rows, row("mark")]);
  });

  it("notices a row that did not arrive", async () => {
    const [from, to] = [await storeWith(rows), await storeWith([])];
    const commit = to.commit.bind(to);
    to.commit = (writes) => commit(writes.slice(1));
    await expect(copyRows(from, to)).rejects.toThrow(/does not give back/);
  });
});

describe("copying packs", () => {
  async function prepare() {
    const [from, to] = [0, 1].map(() => new DiskChunkStores(platform.disk, platform.random, temporaryFolder(), 1));
    const random = new SeededRandom(1);
    const chunks = Array.from({ length: 12 }, () => packChunk(random.bytes(60), false));
    const locations = (await Promise.all(chunks.map((chunk) => from.of(5).append([chunk])))).flat();
    const writePack = vi.spyOn(DiskChunkStore.prototype, "writePack");
    onTestFinished(() => writePack.mockRestore());
    return { from, to, chunks, locations, writePack };
  }

  it("goes on after an interruption, and mends a copy that differs", async () => {
    const { from, to, chunks, locations, writePack } = await prepare();
    await expect(copyPacks(from, to, 5, { onProgress: interrupt })).rejects.toThrow("interrupted");
    const arrived = await to.of(5).list();
    expect(arrived).toHaveLength(8);
    await to.of(5).writePack(arrived[0].pack, Buffer.alloc(108));
    writePack.mockClear();
    expect(await copyPacks(from, to, 5)).toEqual({ packs: 12, bytes: 1200, totalPacks: 12, totalBytes: 1200 });
    expect(writePack).toHaveBeenCalledTimes(5);
    expect(await to.of(5).read(locations)).toEqual(chunks.map(({ data }) => data));
  });

  it("notices a pack that did not arrive", async () => {
    const { from, to, writePack } = await prepare();
    writePack.mockResolvedValueOnce();
    await expect(copyPacks(from, to, 5)).rejects.toThrow(/differs/);
  });
});
