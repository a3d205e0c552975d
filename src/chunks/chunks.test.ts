import { createHash } from "node:crypto";
import { deflateRawSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { Simulation } from "../platform/simulated/simulation.js";
import { GEAR } from "./boundaries.js";
import {
  AVERAGE_CHUNK_BYTES,
  chunkEnds,
  DamagedChunkError,
  Deflater,
  decodeChunkList,
  encodeChunkList,
  hashChunk,
  ListDigest,
  MAX_CHUNK_BYTES,
  MIN_CHUNK_BYTES,
  packChunk,
  splitChunks,
  unpackChunk,
  unpackChunks,
} from "./index.js";
import { looksCompressible } from "./packing.js";
import { listChunks } from "./tasks.js";

const noise = (bytes: number, seed = "noise") => createHash("shake128", { outputLength: bytes }).update(seed).digest();

function prose(bytes: number) {
  const random = new SeededRandom(1);
  const words = Array.from({ length: 500 }, () => random.bytes(2 + random.below(4)).toString("hex"));
  return Buffer.from(Array.from({ length: bytes / 4 }, () => random.pick(words)).join(" ")).subarray(0, bytes);
}

const endsOf = (data, final) => [...chunkEnds(data, final)];

describe("boundaries", () => {
  const data = noise(4 * 1024 * 1024);

  test("are part of the data format", () => {
    expect(hashChunk(Buffer.from(GEAR.join())).toString("hex")).toMatchInlineSnapshot(
      `"3a1e3c703afdf12f19385f595fe08850d0df7de2f8e627ed6a3ad5efc3749bef"`,
    );
    expect(endsOf(noise(100_000), true)).toMatchInlineSnapshot(`
      [
        20311,
        35154,
        58910,
        76168,
        90679,
        99987,
        100000,
      ]
    `);
  });

  test("give sizes within the limits and near the average", () => {
    const sizes = listChunks(data, false).map(({ size }) => size);
    expect(Math.min(...sizes)).toBeGreaterThanOrEqual(MIN_CHUNK_BYTES);
    expect(Math.max(...sizes)).toBeLessThanOrEqual(MAX_CHUNK_BYTES);
    expect(Math.abs(data.length / sizes.length / AVERAGE_CHUNK_BYTES - 1)).toBeLessThan(0.1);
  });

  test("cover empty, short and constant data", () => {
    expect(endsOf(Buffer.alloc(0), true)).toEqual([]);
    expect(endsOf(Buffer.alloc(5), true)).toEqual([5]);
    expect(endsOf(Buffer.alloc(5), false)).toEqual([]);
    expect(endsOf(Buffer.alloc(2 * MAX_CHUNK_BYTES), false)).toEqual([MAX_CHUNK_BYTES, 2 * MAX_CHUNK_BYTES]);
  });

  test("are those of a byte-wise hash, wherever the data lies in memory and wherever it ends", () => {
    const slowEnds = (bytes) => {
      const ends: number[] = [];
      for (let at = 0, hash = 0, start = 0; at < bytes.length; at++) {
        hash = ((hash << 1) + GEAR[bytes[at]]!) | 0;
        const size = at + 1 - start;
        const isCut = size > MIN_CHUNK_BYTES && hash >>> (size <= AVERAGE_CHUNK_BYTES - 2048 ? 17 : 20) === 0;
        if (!isCut && size < MAX_CHUNK_BYTES) continue;
        start = at + 1;
        ends.push(start);
      }
      return ends;
    };
    for (const skew of [0, 1, 2, 3]) {
      const shifted = data.subarray(skew);
      const expected = slowEnds(shifted);
      expect(endsOf(shifted, false)).toEqual(expected);
      for (const [index, end] of expected.slice(0, 8).entries()) {
        expect(endsOf(shifted.subarray(0, end), false)).toEqual(expected.slice(0, index + 1));
        expect(endsOf(shifted.subarray(0, end - 1), false)).toEqual(expected.slice(0, index));
      }
    }
  });

  test("do not depend on how the input is cut into calls", () => {
    const whole = Buffer.concat([noise(150_000), Buffer.alloc(120_000), prose(100_000)]);
    const expected = endsOf(whole, true);
    const nearEnd = fc.tuple(fc.constantFrom(...expected), fc.integer({ min: -1, max: 1 })).map(([a, b]) => a + b);
    const property = fc.property(fc.array(fc.oneof(fc.nat(whole.length), nearEnd)), (cuts) => {
      const ends: number[] = [];
      for (const cut of [...cuts.sort((a, b) => a - b), undefined]) {
        const start = ends.at(-1) ?? 0;
        ends.push(...endsOf(whole.subarray(start, cut), cut === undefined).map((end) => start + end));
      }
      expect(ends).toEqual(expected);
    });
    fc.assert(property, { seed: 1 });
  });

  test("move with an insertion, so that few chunks change", () => {
    const known = new Set(listChunks(data, true).map(({ hash }) => hash.toString("hex")));
    const changed = Array.from({ length: 20 }, (_, index) => {
      const at = index * 200_003;
      const edited = Buffer.concat([data.subarray(0, at), noise(100, "edit"), data.subarray(at)]);
      return listChunks(edited, true).filter(({ hash }) => !known.has(hash.toString("hex"))).length;
    });
    expect(changed.reduce((sum, count) => sum + count) / changed.length).toBeLessThan(1.5);
  });
});

describe("packing", () => {
  test.each([
    ["text", prose(16_000)],
    ["a short text", prose(400)],
    ["base64", Buffer.from(noise(12_000).toString("base64"))],
    ["a repeated random block", Buffer.alloc(16_000, noise(3000))],
    ["random data with a run of zeros", Buffer.concat([noise(14_000), Buffer.alloc(2000)])],
  ])("compresses %s as zlib does", (_, data) => {
    const packed = packChunk(data, true);
    expect(packed.data.length).toBe(deflateRawSync(data).length);
    expect(unpackChunk(packed).equals(data)).toBe(true);
    expect(packChunk(data, false).data).toBe(data);
  });

  test("does not try random data", () => {
    const tried = Array.from({ length: 500 }, (_, seed) => noise(512 + seed * 60, `${seed}`)).filter(looksCompressible);
    expect(tried).toHaveLength(0);
  });

  test("tells short text from short random data", () => {
    const sizes = Array.from({ length: 450 }, (_, index) => 64 + index);
    expect(sizes.filter((size) => looksCompressible(noise(size, `${size}`))).length).toBeLessThan(5);
    expect(sizes.filter((size) => !looksCompressible(prose(size)))).toEqual([]);
  });

  test("refuses damage, a wrong size and a bomb", () => {
    const text = packChunk(prose(9000), true);
    const raw = packChunk(noise(9000), true);
    const flipped = (data: Buffer) => Buffer.from(data).fill(data[20]! ^ 1, 20, 21);
    for (const bad of [
      { ...text, data: flipped(text.data) },
      { ...raw, data: flipped(raw.data) },
      { ...text, data: text.data.subarray(0, 100) },
      { ...text, size: 8999 },
      { ...text, size: 9001 },
      { ...raw, size: 8999 },
      { ...text, data: deflateRawSync(Buffer.alloc(4_000_000)) },
      packChunk(Buffer.alloc(MAX_CHUNK_BYTES + 1), true),
    ]) {
      expect(() => unpackChunk(bad)).toThrow(DamagedChunkError);
    }
  });
});

test("a list is encoded in 36 bytes a chunk, and digested in any parts", () => {
  const refs = listChunks(noise(100_000), true);
  const list = encodeChunkList(refs);
  expect(list.length).toBe(36 * refs.length);
  expect(list.readUInt32LE(32)).toBe(refs[0]!.size);
  expect(decodeChunkList(list)).toEqual(refs);
  expect(() => decodeChunkList(list.subarray(1))).toThrow(/ends inside an entry/);
  const digest = new ListDigest();
  digest.add(refs.slice(0, 2));
  digest.addEncoded(list.subarray(72));
  expect(digest.finish()).toEqual(hashChunk(list));
});

test.each([10_000, 600_000])("batches of twice %i bytes match the chunk-by-chunk functions", async (bytes) => {
  const simulation = new Simulation(1);
  const { workers } = simulation.host("10.0.0.1").boot();
  const data = Buffer.concat([noise(bytes), prose(bytes)]);
  const raw = await simulation.clock.run(splitChunks(workers, Buffer.from(data), true));
  expect(encodeChunkList(raw).equals(encodeChunkList(listChunks(data, true)))).toBe(true);
  const packed = await simulation.clock.run(
    new Deflater(workers).pack(raw, () => ({
      bandwidthBytesPerSecond: 0,
      deliveredBytesPerSecond: 0,
      queuedBytes: [],
    })),
  );
  expect(packed.every((chunk, index) => chunk.data.equals(packChunk(raw[index]!.data, true).data))).toBe(true);
  expect(Buffer.concat(await simulation.clock.run(unpackChunks(workers, packed))).equals(data)).toBe(true);
  packed[0]!.data.fill(0, 0, 8);
  await expect(simulation.clock.run(unpackChunks(workers, packed))).rejects.toMatchObject({ code: "EIO" });
});
