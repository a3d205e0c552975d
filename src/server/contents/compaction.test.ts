import { describe, expect, it } from "vitest";
import { bytesOf, chunksOf, scenario } from "../../../test/server/harness.js";
import { unpackChunk } from "../../chunks/index.js";
import { KB, prose } from "../../lab/workloads/contents.js";
import { ROOT_ID } from "../../protocol/ids.js";

const text = prose(300 * KB, 1);

async function putPlain(device, deferred) {
  const file = device.create(ROOT_ID, "f");
  await device.commit([file]);
  const store = device.store(file, text, [0], { inline: undefined });
  const pieces = chunksOf(text).map((chunk) => ({ ...chunk, data: unpackChunk(chunk), deferred }));
  await device.call("put", { node: file.id, version: store.id, offset: 0, pieces });
  await device.commit([store]);
  return { node: file.id, version: store.id, offset: 0, length: text.length, data: true };
}

async function bytesOnTheLink(device, request) {
  const reply = await device.call("read", request);
  expect(bytesOf(reply).equals(text)).toBe(true);
  return Buffer.concat(reply.data).length;
}

describe("chunks whose deflating was deferred", () => {
  it(
    "are deflated for a reader at once, and on the disk soon",
    scenario(async ({ world, a, b }) => {
      const request = await putPlain(a, true);
      expect(world.packBytes()).toBeGreaterThan(text.length);
      expect(await bytesOnTheLink(b, request)).toBeLessThan(text.length / 2);
      await world.idle(3, [a, b]);
      expect(world.packBytes()).toBeLessThan(text.length / 2);
      const packs = world.packs();
      await world.idle(3, [a, b]);
      expect(world.packs()).toEqual(packs);
      expect(await bytesOnTheLink(b, request)).toBeLessThan(text.length / 2);
    }),
  );

  it(
    "are counted as a check expects",
    scenario(async ({ world, a }) => {
      await putPlain(a, true);
      expect((await world.check()).problems).toEqual([]);
    }),
  );

  it(
    "are the only ones that the server deflates",
    scenario(async ({ world, a, b }) => {
      const request = await putPlain(a, undefined);
      await world.idle(3, [a, b]);
      expect(await bytesOnTheLink(b, request)).toBe(text.length);
    }),
  );

  it.each([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 14])("survive a power cut %i ms into the pass", (cutMs) =>
    scenario(
      async ({ world, a, b }) => {
        const request = await putPlain(a, true);
        await world.idle(1, [a, b]);
        await world.sleep(2 * 60_000 + cutMs + 2.5 - world.clock.nowMs());
        world.host.powerOff();
        await world.start();
        await world.idle(4, [await a.connect(), await b.connect()]);
        expect(await bytesOnTheLink(b, request)).toBeLessThan(text.length / 2);
        expect(world.packBytes()).toBeLessThan(text.length / 2);
      },
      { seed: cutMs },
    )(),
  );

  it(
    "get no new checksum if they have rotted meanwhile",
    scenario(
      async ({ world, a, b }) => {
        const request = await putPlain(a, true);
        world.host.disk.flipByte(world.packs()[0], 1000);
        await world.idle(3, [a, b]);
        expect(world.packBytes()).toBeLessThan(text.length / 2);
        await expect(b.call("read", request)).rejects.toMatchObject({ code: "EIO" });
      },
      { damaging: true },
    ),
  );
});
