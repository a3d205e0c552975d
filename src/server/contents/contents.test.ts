import { describe, expect, it } from "vitest";
import { bytesOf, chunksOf, digestOf, scenario } from "../../../test/server/harness.js";
import { decodeChunkList, packChunk, totalSize } from "../../chunks/index.js";
import { ROOT_ID } from "../../protocol/ids.js";

/** A file and a store whose contents are yet to be put. */
async function prepare(device, name, data) {
  const file = device.create(ROOT_ID, name);
  await device.commit([file]);
  const chunks = chunksOf(data);
  const store = device.store(file, data, [0], { inline: undefined });
  const put = (from, to, pieces = chunks.slice(from, to)) =>
    device.call("put", { node: file.id, version: store.id, offset: totalSize(chunks.slice(0, from)), pieces });
  const uploaded = async () => (await device.call("uploaded", { version: store.id })).ranges;
  return { file, chunks, store, put, uploaded };
}

describe("uploads", () => {
  it(
    "take parts in any order, twice and overlapping, and serve any range",
    scenario(async ({ world, a, b }) => {
      const data = world.random.bytes(400_000);
      const { file, chunks, store, put, uploaded } = await prepare(a, "f", data);
      const offset = (index) => totalSize(chunks.slice(0, index));
      await Promise.all([put(10, 14), put(2, 5), put(2, 5)]);
      expect(await uploaded()).toEqual([
        [offset(2), offset(5)],
        [offset(10), offset(14)],
      ]);
      await Promise.all([put(0, 12), put(11)]);
      expect(await a.outcomes(store)).toEqual(["done"]);
      expect((await b.read(file.id, store.id)).equals(data)).toBe(true);

      const range = { node: file.id, version: store.id, offset: offset(4) + 1, length: offset(6) - offset(4) };
      const part = await b.call("read", { ...range, data: true });
      expect(part.offset).toBe(offset(4));
      expect(bytesOf(part).equals(data.subarray(offset(4), offset(7)))).toBe(true);
      expect(await b.call("read", { ...range, data: false })).toEqual({ ...part, data: [] });
      expect((await b.call("read", { ...range, offset: 500_000, data: true })).data).toEqual([]);
      expect((await b.call("fetch", { node: file.id, have: store.id, length: 1000 })).contents).toBeUndefined();
    }),
  );

  it(
    "span several rows of a list",
    scenario(async ({ a }) => {
      const chunks = Array.from({ length: 1500 }, (_, index) =>
        packChunk(Buffer.from(String(index).padStart(4)), false),
      );
      const { file, store, put } = await prepare(a, "f", "");
      await put(0, 0, chunks);
      expect(await a.outcomes({ ...store, size: 6000, digest: digestOf(chunks) })).toEqual(["done"]);
      const part = await a.call("read", { node: file.id, version: store.id, offset: 1023, length: 4500, data: false });
      expect([part.offset, decodeChunkList(part.list).length]).toEqual([1020, 1126]);
    }),
  );

  it(
    "are dropped if they leave a gap or do not match the digest",
    scenario(async ({ world, a }) => {
      const { store, put, uploaded } = await prepare(a, "f", world.random.bytes(100_000));
      await put(1);
      expect([await a.outcomes(store), await uploaded()]).toEqual([["ENODATA"], []]);
      await put(0);
      expect([await a.outcomes({ ...store, digest: Buffer.alloc(32) }), await uploaded()]).toEqual([["ENODATA"], []]);
      await put(0);
      expect(await a.outcomes(store)).toEqual(["done"]);
    }),
  );

  it(
    "refer only to whole chunks of the named file's versions",
    scenario(async ({ world, a, b }) => {
      const data = world.random.bytes(60_000);
      const [source, other] = [await b.write(ROOT_ID, "source", data), await b.write(ROOT_ID, "other", "x")];
      const staged = await prepare(b, "staged", data);
      await staged.put(0);
      const { file, store, put } = await prepare(a, "copy", data);
      const piece = { file: source.id, version: source.version, offset: 0, size: data.length };
      const wrong = [
        { offset: 1 },
        { size: 59_999 },
        { file: other.id },
        { file: staged.file.id, version: staged.store.id },
      ];
      for (const fault of wrong)
        await expect(put(0, 0, [{ ...piece, ...fault }])).rejects.toMatchObject({ code: "ENODATA" });
      await put(0, 0, [piece]);
      await a.commit([store]);
      expect((await a.read(file.id, store.id)).equals(data)).toBe(true);
      expect(world.packBytes()).toBeLessThan(61_000);
      await expect(a.read(other.id, source.version)).rejects.toMatchObject({ code: "ESTALE" });
      for (const name of ["uploaded", "abandon"] as const)
        await expect(a.call(name, { version: staged.store.id })).rejects.toMatchObject({ code: "EPERM" });
    }),
  );

  it(
    "can be abandoned, but not once they are committed",
    scenario(async ({ world, a }) => {
      const data = world.random.bytes(100_000);
      const { file, chunks, store, put, uploaded } = await prepare(a, "f", data);
      await put(0, chunks.length);
      await a.call("abandon", { version: store.id });
      expect(await uploaded()).toEqual([]);
      await put(0, chunks.length);
      await a.commit([store]);
      await a.call("abandon", { version: store.id });
      expect((await a.read(file.id, store.id)).equals(data)).toBe(true);
    }),
  );

  it(
    "refuse a chunk that does not match its hash",
    scenario(async ({ a }) => {
      const [bad, good] = [a.create(ROOT_ID, "bad"), a.create(ROOT_ID, "good")];
      const inline = [{ ...chunksOf("right")[0], data: Buffer.from("wrong") }];
      const outcomes = await a.outcomes(bad, good, a.store(bad, "right", [0], { inline }), a.store(good, "right"));
      expect(outcomes).toEqual(["done", "done", "EIO", "done"]);
    }),
  );

  it(
    "get ENOSPC on a full disk, where deleting still works and makes room",
    scenario(async ({ world, a, b }) => {
      world.host.disk.capacityBytes = 1 << 20;
      const first = await prepare(a, "first", world.random.bytes(600_000));
      await first.put(0);
      await a.commit([first.store]);
      const second = await prepare(a, "second", world.random.bytes(600_000));
      await expect(second.put(0)).rejects.toMatchObject({ code: "ENOSPC" });
      expect(await a.outcomes(a.remove(first.file, [first.store.id]))).toEqual(["done"]);
      await world.idle(13, [a, b]);
      await second.put(0);
      expect(await a.outcomes(second.store)).toEqual(["done"]);
    }),
  );

  it(
    "commit nothing of a batch, or of what follows it, when the metadata has no room",
    scenario(async ({ world, a }) => {
      world.host.disk.capacityBytes = world.host.disk.usedBytes;
      const d = a.mkdir(ROOT_ID, "d");
      await expect(a.commit([d])).rejects.toMatchObject({ code: "ENOSPC" });
      world.host.disk.capacityBytes = 1 << 30;
      const file = a.create(d.id, "f");
      await expect(a.commit([file], { after: [1] })).rejects.toMatchObject({ code: "ENOSPC" });
      expect(await a.outcomes(d, file)).toEqual(["done", "done"]);
    }),
  );
});

describe("a damaged chunk", () => {
  it(
    "is never served, and is found by a check",
    scenario(
      async ({ world, a }) => {
        const file = await a.write(ROOT_ID, "f", world.random.bytes(5000));
        world.host.disk.flipByte(world.packs()[0], 1000);
        await expect(a.fetch(file.id)).rejects.toMatchObject({ code: "EIO" });
        const inline = [{ file: file.id, version: file.version, offset: 0, size: 5000 }];
        expect(await a.outcomes(a.store(file, "", [file.version], { inline }))).toEqual(["ENODATA"]);
        expect((await world.check()).problems).toContain("the contents of /f are damaged");
      },
      { damaging: true },
    ),
  );

  it(
    "is repaired by a fresh upload, even before it was noticed",
    scenario(async ({ world, a }) => {
      const data = world.random.bytes(5000);
      const file = await a.write(ROOT_ID, "f", data);
      world.host.disk.flipByte(world.packs()[0], 1000);
      await a.write(ROOT_ID, "g", data);
      expect((await a.read(file.id, file.version)).equals(data)).toBe(true);
    }),
  );
});

describe("reclamation", () => {
  const replaced = async (device) => {
    const file = await device.write(ROOT_ID, "f", "old");
    await device.commit([device.store(file, "new", [file.version])]);
    return file;
  };
  const isReadable = (device, file) =>
    device.read(file.id, file.version).then(
      () => true,
      (error) => error.code,
    );

  it(
    "spares a replaced version for the grace period",
    scenario(async ({ world, a, b }) => {
      const file = await replaced(a);
      await world.idle(9, [a, b]);
      expect(await isReadable(b, file)).toBe(true);
      await world.idle(3, [a, b]);
      expect(await isReadable(b, file)).toBe("ESTALE");
    }),
  );

  it(
    "spares what a device is reading, across a restart",
    scenario(async ({ world, a, b }) => {
      const file = await replaced(a);
      await world.idle(1, [b], { reading: [[file.id, file.version]] });
      await b.renew({ reading: [[file.id, file.version]] });
      world.host.powerOff();
      await world.start();
      await world.idle(30, [await a.connect()]);
      expect(await isReadable(a, file)).toBe(true);
      await world.idle(2, [a, await b.connect()]);
      expect(await isReadable(a, file)).toBe("ESTALE");
    }),
  );

  it(
    "waits for a device that fell silent, for some days",
    scenario(async ({ world, a, b }) => {
      b.host.kill();
      const file = await replaced(a);
      await a.call("goodbye", { unsent: false });
      await world.server.close();
      for (const [days, expected] of [
        [6, true],
        [2, "ESTALE"],
      ]) {
        await world.sleep(days * 24 * 3600_000);
        await world.start();
        await world.idle(2, [await a.connect()]);
        expect(await isReadable(a, file)).toBe(expected);
        await world.server.close();
      }
    }),
  );

  it(
    "drops uploads once the floor has passed them",
    scenario(async ({ world, a }) => {
      const { store, put, uploaded } = await prepare(a, "f", world.random.bytes(50_000));
      await put(0);
      await world.idle(20, [a], { floor: store.id });
      expect(await uploaded()).toEqual([[0, 50_000]]);
      await world.idle(3, [a], { floor: store.id + 1 });
      expect([await uploaded(), world.packBytes()]).toEqual([[], 0]);
      await expect(put(0)).rejects.toMatchObject({ code: "ESTALE" });
    }),
  );

  it.each([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 1000])(
    "compacts packs, with the power cut %i ms into a pass",
    (cutMs) =>
      scenario(
        async ({ world, a, b }) => {
          const shared = world.random.bytes(20_000);
          const [kept, twin] = [await a.write(ROOT_ID, "kept", shared), await a.write(ROOT_ID, "twin", shared)];
          await a.commit([a.remove(twin), a.remove(await a.write(ROOT_ID, "large", world.random.bytes(60_000)))]);
          await world.idle(10, [a, b]);
          await world.sleep(11 * 60_000 + cutMs + 2.5 - world.clock.nowMs());
          world.host.powerOff();
          await world.start();
          await world.idle(4, [await a.connect(), await b.connect()]);
          expect((await a.read(kept.id, kept.version)).equals(shared)).toBe(true);
          expect(world.packBytes()).toBeLessThan(21_000);
        },
        { seed: cutMs },
      )(),
  );
});
