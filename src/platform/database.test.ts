import fc from "fast-check";
import { expect, test } from "vitest";
import { numberKey, parseNumberKey } from "./database.js";

test("a number's key is its eleven digits in base 32, as stored data has them", () => {
  const edges = [0, 31, 32, 2 ** 30 - 1, 2 ** 30, 2 ** 31, 2 ** 32, Number.MAX_SAFE_INTEGER];
  const property = fc.property(fc.maxSafeNat(), (value) => {
    expect(numberKey(value)).toBe(value.toString(32).padStart(11, "0"));
    expect(parseNumberKey(numberKey(value))).toBe(value);
  });
  fc.assert(property, { seed: 1, numRuns: 500, examples: edges.map((edge) => [edge]) });
});
