import * as zlib from "node:zlib";
import { expect, it } from "vitest";
import { crc32 } from "./crc.js";
import { SeededRandom } from "./simulated/seeded-random.js";

it("gives zlib's sums at any length and alignment, and continues them", () => {
  const random = new SeededRandom(1);
  const data = random.bytes(100_000);
  for (let round = 0; round < 200; round++) {
    const start = random.below(64);
    const middle = start + random.below(20_000);
    const end = middle + random.below(20_000);
    const first = crc32(data.subarray(start, middle));
    expect(crc32(data.subarray(middle, end), first)).toBe(zlib.crc32(data.subarray(start, end)));
  }
});
