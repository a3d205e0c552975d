import { describe, expect, it } from "vitest";
import { DATA, digestOf, scenario } from "../../../test/server/harness.js";
import { packChunk } from "../../chunks/index.js";
import { ROOT_ID } from "../../protocol/ids.js";
import { StoredView } from "../ledger/stored-view.js";
import { EVERYTHING } from "../ledger/view.js";
import { DatabaseMetaStore } from "../stores/database-meta-store.js";
import { CHUNKS, LISTS, ROW_USES } from "../tables.js";

const SIZE = 8;
const chunkOf = (number) => packChunk(Buffer.from(String(number).padStart(SIZE)), false);
const numbers = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
const textOf = (file) => Buffer.concat(file.chunks.map((chunk) => chunk.data));

/** A new file. Each part is new chunks, or a range of another file's, and goes in a `put` of its own. */
async function compose(device, name, parts) {
  const file = device.create(ROOT_ID, name);
  await device.commit([file]);
  const store = device.store(file, "", [0], { inline: undefined });
  const chunks = [];
  for (const part of parts) {
    const { source, from, to } = part;
    const reference = source && { file: source.id, version: source.version, offset: from * SIZE };
    const pieces = source ? [{ ...reference, size: (to - from) * SIZE }] : part.map(chunkOf);
    const request = { node: file.id, version: store.id, offset: chunks.length * SIZE, pieces };
    await device.call("put", request);
    if (part.isRepeated) await device.call("put", request);
    chunks.push(...(source ? source.chunks.slice(from, to) : pieces));
  }
  expect(await device.outcomes({ ...store, size: chunks.length * SIZE, digest: digestOf(chunks) })).toEqual(["done"]);
  return { ...file, version: store.id, chunks };
}

describe("rows that are copied from list to list", () => {
  it.each(numbers(6, 1))("keep their chunks for as long as any file has them (seed %i)", (seed) =>
    scenario(
      async ({ world, a, b }) => {
        const { random } = world;
        const files = [await compose(a, "first", [numbers(600), numbers(40, 600), numbers(5, 640), numbers(600)])];
        const stretch = () => {
          const source = random.pick(files);
          const from = random.pick([0, random.below(source.chunks.length)]);
          const to = Math.min(
            from + 1200,
            source.chunks.length - random.pick([0, random.below(source.chunks.length - from)]),
          );
          return { source, from, to, isRepeated: random.below(4) === 0 };
        };
        for (let step = 0; step < 8; step++) {
          files.push(await compose(a, `f${step}`, [stretch(), numbers(3, 1000 + 3 * step), stretch()]));
          if (random.below(2) === 0) continue;
          await a.commit([a.remove(files.splice(random.below(files.length), 1)[0])]);
          await world.idle(13, [a, b]);
          for (const file of files) expect((await b.read(file.id, file.version)).equals(textOf(file))).toBe(true);
        }
        expect((await world.check()).problems).toEqual([]);
        await world.start();
        await (await a.connect()).commit(files.map((file) => a.remove(file)));
        await world.idle(15, [a, await b.connect()]);
        expect(world.packBytes()).toBe(0);
      },
      { seed },
    )(),
  );

  it(
    "are stored once, and counted once in their chunks",
    scenario(async ({ world, a }) => {
      const source = await compose(a, "source", [numbers(2560)]);
      await compose(a, "copy", [{ source, from: 0, to: 2560 }]);
      await world.server.close();
      const view = new StoredView(await DatabaseMetaStore.open(world.host.boot().openDatabase(`${DATA}/meta.db`)));
      expect((await view.scan(ROW_USES, EVERYTHING, 100)).map(([, count]) => count)).toEqual(Array(10).fill(2));
      expect((await view.scan(LISTS, EVERYTHING, 100)).map(([, [, row]]) => row.length)).toEqual(Array(20).fill(43));
      expect((await view.scan(CHUNKS, EVERYTHING, 5000)).filter(([, chunk]) => chunk.references !== 1)).toEqual([]);
      await world.start();
    }),
  );

  it(
    "do not pass on a chunk that is known to be damaged, until it is repaired",
    scenario(async ({ world, a }) => {
      const source = await compose(a, "source", [numbers(2560)]);
      const whole = { source, from: 0, to: 2560 };
      world.host.disk.flipByte(world.packs()[0], 50);
      await expect(a.read(source.id, source.version)).rejects.toMatchObject({ code: "EIO" });
      await expect(compose(a, "refused", [whole])).rejects.toMatchObject({ code: "ENODATA" });
      await compose(a, "repair", [numbers(1)]);
      const copy = await compose(a, "copy", [whole]);
      expect((await a.read(copy.id, copy.version)).equals(textOf(source))).toBe(true);
      world.host.logs.length = 0;
    }),
  );
});
