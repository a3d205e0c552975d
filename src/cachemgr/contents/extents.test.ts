import fc from "fast-check";
import { expect, test } from "vitest";
import { Extents } from "./extents.js";

const offset = fc.nat(24);
const step = fc.oneof(
  { weight: 5, arbitrary: fc.record({ start: offset, length: fc.integer({ min: 1, max: 12 }), shift: fc.nat(2) }) },
  fc.record({ size: offset }),
);

/** The extents after these steps, and where each byte then lies. */
function build(steps) {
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
  return { extents, twin };
}

test("two maps are the same exactly where each byte has the same place", () => {
  const steps = fc.array(step, { maxLength: 8 });
  const property = fc.property(steps, steps, offset, offset, (first, then, from, length) => {
    const [old, now] = [build(first), build([...first, ...then])];
    const marks = now.twin.map((at, byte) =>
      byte >= from && byte < from + length && at === old.twin[byte] ? "=" : " ",
    );
    const expected = [...marks.join("").matchAll(/=+/g)].map((run) => [run.index, run.index + run[0].length]);
    expect([...now.extents.sameAs(old.extents, from, from + length)]).toEqual(expected);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test("extents agree with a map of every byte, and stay joined", () => {
  const property = fc.property(fc.array(step, { maxLength: 30 }), offset, offset, (steps, from, length) => {
    const { extents, twin } = build(steps);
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
