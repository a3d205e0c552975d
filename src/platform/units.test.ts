import { expect, it } from "vitest";
import { formatBytes, parseBytes, parseDurationMs, parseRate } from "./units.js";

it("reads sizes, rates and durations", () => {
  expect(["0B", "1.5KB", "2 MiB", "10G"].map(parseBytes)).toEqual([0, 1536, 2 * 2 ** 20, 10 * 2 ** 30]);
  expect(["256KB/s", "8Mbit/s", "56kbps"].map(parseRate)).toEqual([262_144, 1e6, 7000]);
  expect(["50ms", "1.5s", "2min"].map(parseDurationMs)).toEqual([50, 1500, 120_000]);
});

it("refuses what has no unit, the wrong unit or two meanings", () => {
  for (const text of ["100", "", "-1KB", "KB", "5ms", "1e9B", "99999999TB"])
    expect(() => parseBytes(text)).toThrow("not a size");
  expect(() => parseRate("256KB")).toThrow("not a rate");
  expect(() => parseRate("10Mb/s")).toThrow("bits or bytes");
});

it("formats sizes", () => {
  expect([0, 812, 1536, 2 ** 20 - 1, 256 * 2 ** 20].map(formatBytes)).toEqual([
    "0 B",
    "812 B",
    "1.5 KB",
    "1 MB",
    "256 MB",
  ]);
});
