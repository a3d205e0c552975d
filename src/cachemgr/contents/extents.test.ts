import fc from "fast-check";
import { expect, test } from "vitest";
import { Extents } from "./extents.js";

const offset = fc.nat(24);
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ start: offset, length: fc.integer({ min: 1, max: 12 }), shift: fc.nat(2) }) },
  fc.record({ size: offset }),
);

test("extents agree with a map of every byte, and stay joined", () => {
  const property = fc.property(fc.array(step, { maxLength: 30 }), offset, offset, (steps, from, length) => {
    const extents = new Extents();
    const twin = new Array<number | undefined>(48).fill(undefined);
    for (const change of steps) {
      if ("size" in change) {
        extents.truncate(change.size);
        twin.fill(undefined, change.size);
      } else {
        const { start, length, shift } = change;
        extents.map(start, start + length, start + shift);
        for (let byte = start; byte < start + length; byte++) twin[byte] = byte + shift;
      }
    }
    const range = twin.slice(from, from + length);
    const places = extents
      .segments(from, from + length)
      .flatMap(([start, end, at]) =>
        Array.from({ length: end - start }, (_, byte) => (at === undefined ? at : at + byte)),
      );
    expect(places).toEqual(range);
    expect(extents.covers(from, from + length)).toBe(!range.includes(undefined));
    expect(extents.bytes).toBe(twin.filter((at) => at !== undefined).length);
    expect(extents.count).toBe(twin.filter((at, byte) => at !== undefined && twin[byte - 1] !== at - 1).length);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});
