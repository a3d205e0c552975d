import { crc32 } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { Checksums } from "./checksums.js";

const SIZE = 48;
const write = fc.record({
  at: fc.nat(SIZE - 12),
  data: fc.uint8Array({ minLength: 1, maxLength: 12 }),
  seals: fc.boolean(),
});

function blobOf(size: number) {
  const bytes = Buffer.alloc(size);
  const compute = (at: number, length: number) => crc32(bytes.subarray(at, at + length));
  const put = (sums: Checksums, data: Uint8Array, at: number) => {
    bytes.set(data, at);
    sums.note(Buffer.from(data), at, true);
  };
  const flip = (at: number) => bytes.writeUInt8(bytes.readUInt8(at) ^ 1, at);
  return { compute, put, flip };
}

test("sums cover exactly what was written, and find a flipped byte anywhere in it", () => {
  const property = fc.property(fc.array(write, { maxLength: 12 }), fc.nat(SIZE - 1), (writes, victim) => {
    const { compute, put, flip } = blobOf(SIZE);
    const sums = new Checksums();
    const written = new Set<number>();
    const unsealed = new Set<number>();
    const bytesOf = (list: Checksums["sums"]) =>
      list.flatMap(([at, length]) => Array.from({ length }, (_, byte) => at + byte));
    const seal = () => {
      expect(bytesOf(sums.seal(compute))).toEqual(expect.arrayContaining([...unsealed]));
      unsealed.clear();
    };
    for (const { at, data, seals } of writes) {
      // Sealed bytes are never written again.
      if (data.some((_, byte) => written.has(at + byte) && !unsealed.has(at + byte))) continue;
      put(sums, data, at);
      for (const byte of data.keys()) for (const set of [written, unsealed]) set.add(at + byte);
      if (seals) seal();
    }
    seal();
    expect(bytesOf(sums.sums)).toEqual([...written].sort((a, b) => a - b));
    expect(new Checksums(sums.sums).verify(0, SIZE, compute)).toBe(true);
    flip(victim);
    expect(new Checksums(sums.sums).verify(victim, 1, compute)).toBe(!written.has(victim));
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

test("checking one byte of a large blob reads at most a megabyte", () => {
  const { compute, put } = blobOf(3_000_000);
  const sums = new Checksums();
  put(sums, Buffer.alloc(3_000_000, 7), 0);
  sums.seal(compute);
  let read = 0;
  const counting = (at: number, length: number) => {
    read += length;
    return compute(at, length);
  };
  expect(new Checksums(sums.sums).verify(1_500_000, 1, counting)).toBe(true);
  expect(read).toBeLessThanOrEqual(1024 * 1024);
});

test("later writes beside damage never make it pass", () => {
  const property = fc.property(fc.array(write, { maxLength: 6 }), (writes) => {
    const { compute, put, flip } = blobOf(10 + SIZE);
    const first = new Checksums();
    put(first, Buffer.alloc(10, 7), 0);
    first.seal(compute);
    flip(3);
    const second = new Checksums(first.sums);
    for (const { at, data } of writes) put(second, data, 10 + (at % 4));
    second.seal(compute);
    expect(new Checksums(second.sums).verify(3, 1, compute)).toBe(false);
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});
