import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { parseConfig } from "./config.js";
import { DEFAULT_SETTINGS, PAPER_SETTINGS } from "./settings.js";

const SAMPLE = `# Café
preset = "paper"
cache-size = "2GB"
deltas = true

[priorities]
send-period = "20ms"
order = ["fetch", "validate", "store-attr", "store-fast", "store-data", "prefetch"]
traffic.lock = "fetch"

[priorities.minimum-shares]
prefetch = 0.1
`;

test("what a file leaves out comes from its preset", () => {
  const { priorities } = PAPER_SETTINGS;
  expect(parseConfig("", "f")).toEqual(DEFAULT_SETTINGS);
  expect(parseConfig(SAMPLE, "f")).toEqual({
    ...PAPER_SETTINGS,
    cacheBytes: 2 * 1024 ** 3,
    deltas: true,
    priorities: {
      ...priorities,
      sendPeriodMs: 20,
      order: ["fetch", "validate", "store-attr", "store-fast", "store-data", "prefetch"],
      calls: { ...priorities.calls, lock: "fetch" },
      minimumShares: { ...priorities.minimumShares, prefetch: 0.1 },
    },
  });
});

test("the manual's listing of the defaults is true", () => {
  const manual = readFileSync(new URL("../../docs/configuration.md", import.meta.url), "utf8");
  const listing = /## The defaults[\s\S]*?```toml\n([\s\S]*?)```/.exec(manual)![1]!;
  expect(parseConfig(listing, "f")).toEqual(DEFAULT_SETTINGS);
});

test.each([
  ["UTF-8 with a mark", Buffer.from(`\ufeff${SAMPLE}`)],
  ["CRLF", Buffer.from(SAMPLE.replaceAll("\n", "\r\n"))],
  ["UTF-16LE", Buffer.from(`\ufeff${SAMPLE}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\ufeff${SAMPLE}`, "utf16le").swap16()],
  ["UTF-16 without a mark", Buffer.from(SAMPLE, "utf16le")],
  ["Latin-1", Buffer.from(SAMPLE, "latin1")],
])("%s reads the same", (_, bytes) => {
  expect(parseConfig(bytes, "f")).toEqual(parseConfig(SAMPLE, "f"));
});

test.each([
  ["cache_size = 1", /unknown key "cache_size" \(did you mean "cache-size"\?\); .* cache-size/],
  ['invalidation = "stirct"', /cannot be "stirct" \(did you mean "strict"\?\); write one of/],
  ["[priorities]\ndeltas = true", /unknown key "priorities.deltas"; the keys under \[priorities\]/],
  ["__proto__ = 1", /unknown key/],
  ["cache-size = 100", /cache-size cannot be 100; write a size with a unit/],
  ['cache-size = "1KB"', /at least 1 MB/],
  ['deltas = "no\\n"', /deltas cannot be "no\\n"; write true or false/],
  ['preset = "fast"', /one of "default", "paper"/],
  ["priorities = 2020-01-01", /write a table/],
  ['priorities.order = ["fetch"]', /priorities.order .* each level once/],
  ['priorities.traffic.lock = "top"', /priorities.traffic.lock cannot be "top"/],
  ["priorities.minimum-shares.fetch = nan", /cannot be NaN/],
  ["priorities.minimum-shares.fetch = 0.9", /add up to 0.98/],
  ['priorities.send-period = "0ms"', /from 1ms to 1s/],
  ["deltas = true\ncache-size = 10GB", /line 2, column \d+: .*quotes/],
  ["deltas = true\ndeltas = false", /line 2/],
  [`a = ${"[".repeat(30_000)}`, /line 1/],
  [`${"a.".repeat(30_000)}a = 1`, /unknown key "a"|line 1/],
  [`deltas.${"a.".repeat(30_000)}a = 1`, /deltas cannot be a table|line 1/],
  ["#".repeat(70_000), /at most 64 KB/],
  ["\x7fELF\0\0\0", /not text/],
])("mistake %# is one line that names the file", (text, expected) => {
  const attempt = () => parseConfig(Buffer.from(text), "my.toml");
  expect(attempt).toThrow(expected);
  expect(attempt).toThrow(/^my\.toml: [^\n]+; [^\n]+$/);
});
