import { deflateRawSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { digestOf, scenario } from "../../../test/server/harness.js";
import { hashChunk, restOf } from "../../chunks/index.js";
import { parseRights } from "../../protocol/access.js";
import { ROOT_ID } from "../../protocol/ids.js";
import { MAX_PATCHES } from "../../protocol/limits.js";

/** A file of 60,000 bytes, and a patch that makes 30,000 from its middle with 1,000 of them changed. */
async function prepare(world, device, directory = ROOT_ID) {
  const old = world.random.bytes(60_000);
  const file = await device.write(directory, "f", old);
  const data = Buffer.from(old.subarray(10_000, 40_000)).fill("new", 5000, 6000);
  const kept = [
    [0, 5000],
    [6000, 30_000],
  ];
  const base = [file.id, file.version, 10_000];
  return { file, data, patch: { hash: hashChunk(data), size: data.length, base, kept, rest: restOf(data, kept) } };
}

const put = (device, file, pieces, version = device.nextId()) =>
  device.call("put", { node: file.id, version, offset: 0, pieces });

describe("a patch", () => {
  it.each([false, true])("becomes a whole chunk (deflated: %s)", (isDeflated) =>
    scenario(async ({ world, a, b }) => {
      const { file, data, patch } = await prepare(world, a);
      const store = a.store(file, data, [file.version], { inline: undefined, digest: digestOf([patch]) });
      await put(a, file, [isDeflated ? { ...patch, rest: deflateRawSync(patch.rest) } : patch], store.id);
      expect(await a.outcomes(store)).toEqual(["done"]);
      expect((await b.read(file.id, store.id)).equals(data)).toBe(true);
    })(),
  );

  it(
    "is refused unless it gives the chunk that it names",
    scenario(async ({ world, a }) => {
      const { file, patch } = await prepare(world, a);
      for (const [changes, code] of [
        [{ base: [file.id, file.version, 10_001] }, "ENODATA"],
        [{ base: [file.id, file.version, 2 ** 40] }, "ENODATA"],
        [{ base: [file.id, file.version + 100, 10_000] }, "ENODATA"],
        [{ rest: patch.rest.subarray(1) }, "ENODATA"],
        [{ rest: Buffer.alloc(1001) }, "ENODATA"],
        [{ rest: deflateRawSync(Buffer.alloc(500_000)) }, "ENODATA"],
        [{ kept: patch.kept.toReversed() }, "EPROTO"],
        [{ kept: [[0, 30_001]] }, "EPROTO"],
      ])
        await expect(put(a, file, [{ ...patch, ...changes }])).rejects.toMatchObject({ code });
      const many = Array(MAX_PATCHES + 1).fill({ ...patch, size: 10, kept: [], rest: Buffer.alloc(10) });
      await expect(put(a, file, many)).rejects.toMatchObject({ code: "E2BIG" });
    }),
  );

  it(
    "takes nothing from a file that its sender may not read",
    scenario(async ({ world, b }) => {
      const ann = await (await world.invite("ann", await world.server.invite("ann", { admin: true }))).connect();
      const directory = await ann.makeDirectory(ROOT_ID, "private");
      const { patch } = await prepare(world, ann, directory.id);
      const own = await b.write(ROOT_ID, "own", "x");
      await put(b, own, [patch]);
      const entries = [["ann", parseRights("all"), 0]];
      await ann.call("setAccess", {
        directories: [directory.id],
        entries,
        replace: true,
        strict: true,
        recursive: false,
      });
      await expect(put(b, own, [patch])).rejects.toMatchObject({ code: "ENODATA" });
    }),
  );
});
