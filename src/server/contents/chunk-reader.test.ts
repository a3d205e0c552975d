import { expect, it } from "vitest";
import { packChunk } from "../../chunks/index.js";
import { crc32 } from "../../platform/crc.js";
import { ChunkReader } from "./chunk-reader.js";

const chunk = packChunk(Buffer.from("some text ".repeat(100)), true);
const flipped = Buffer.from(chunk.data.map((byte, index) => (index === 5 ? byte ^ 1 : byte)));

it.each([crc32(chunk.data), undefined])("serves only good data of a record whose checksum is %s", async (crc) => {
  const record = { pack: 1, offset: 48, length: chunk.data.length, size: chunk.size, references: 1, crc };
  const load = (stored: Buffer | undefined) => {
    const ledger = { read: (work) => work({ get: async () => record }) };
    const reader = new ChunkReader(ledger, { read: async () => [stored] }, undefined, { error() {} });
    return reader.load([{ ...chunk, record }]);
  };
  expect(await load(chunk.data)).toEqual([chunk.data]);
  for (const bad of [flipped, undefined]) await expect(load(bad)).rejects.toMatchObject({ code: "EIO" });
});
