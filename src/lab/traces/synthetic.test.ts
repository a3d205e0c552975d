import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { describe, expect, it } from "vitest";
import { closeTrace, loadTrace } from "./index.js";
import { readSpool } from "./spool.js";
import { synthesise, syntheticTracePath } from "./synthetic.js";

const TABLE_3 = [
  ["mostly-reads", [101, 25, 2952, 46.61, 10.82, 3.44]],
  ["mostly-writes", [106, 15, 276, 16.51, 12.74, 19.92]],
  ["heavy-load", [34, 41, 3312, 125.31, 27.82, 9.59]],
] as const;

const megabytes = (sizes: number[]) => Number((sizes.reduce((a, b) => a + b) / 2 ** 20).toFixed(2));

describe.each(TABLE_3)("the synthetic %s trace", (name, row) => {
  it("is what the generator makes", () => {
    expect(gunzipSync(readFileSync(syntheticTracePath(name))).toString() === synthesise(name)).toBe(true);
  });

  it("has the paper's totals, and says that it is synthetic", async () => {
    const trace = await loadTrace(syntheticTracePath(name));
    const events = [...readSpool(trace.spool)];
    closeTrace(trace);
    expect([
      trace.durationMs / 1000,
      trace.processes,
      new Set(events.flatMap((event) => (event.op === "open" ? [event.path] : []))).size,
      megabytes(trace.initial.map(({ size }) => size)),
      megabytes(events.map((event) => (event.op === "read" ? event.length : 0))),
      megabytes(events.map((event) => (event.op === "write" ? event.length : 0))),
    ]).toEqual(row);
    expect(trace.largestBytes).toBeLessThanOrEqual(4 * 2 ** 20);
    expect(trace.description).toMatch(/^Synthetic/);
  });
});
