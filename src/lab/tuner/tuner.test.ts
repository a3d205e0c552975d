import { describe, expect, it } from "vitest";
import { eventsOf, simulate, traceAt, traceOf } from "../../../test/support/traces.js";
import { DEFAULT_PRIORITIES, LEVELS, type Level, type PriorityTable } from "../../protocol/priorities.js";
import type { Call } from "../traces/event.js";
import { syntheticTracePath } from "../traces/index.js";
import { choose } from "./index.js";
import { withParts } from "./parts.js";
import { search } from "./search.js";

const KB = 1024;
const UPSIDE_DOWN = { ...DEFAULT_PRIORITIES, order: LEVELS.toReversed() };

describe("the search", () => {
  const cost = ({ order, minimumShares, sendPeriodMs }: PriorityTable) =>
    1 +
    Number(order.indexOf("fetch") > order.indexOf("store-data")) +
    Number(order.indexOf("store-data") > order.indexOf("prefetch")) +
    Math.abs(minimumShares["store-data"] - 0.2) +
    sendPeriodMs / 100;
  const busy: Level[] = ["fetch", "store-data", "prefetch"];
  const start = { table: UPSIDE_DOWN, score: cost(UPSIDE_DOWN) };

  it("finds the order, the shares and the period, and tries no table twice", async () => {
    const tried: string[] = [];
    const { table } = await search(start, busy, async (candidate) => {
      tried.push(JSON.stringify(candidate));
      expect(Object.values(candidate.minimumShares).reduce((a, b) => a + b)).toBeLessThanOrEqual(0.9);
      return cost(candidate);
    });
    expect(table.order.filter((level) => busy.includes(level))).toEqual(busy);
    expect([table.minimumShares["store-data"], table.sendPeriodMs]).toEqual([0.2, 10]);
    expect(new Set(tried).size).toBe(tried.length);
  });

  it("tries the lightest levels first, and gives the best so far when time runs out", async () => {
    let left = 1;
    const best = await search(start, busy, async (table) => (left-- > 0 ? cost(table) : undefined));
    expect(best.table).toMatchObject({
      order: ["store-fast", "store-attr", "validate", "store-data", "fetch", "prefetch"],
      sendPeriodMs: 50,
    });
  });
});

it("prefers the default, unless another table is clearly better and fails no more", () => {
  const of = (score: number, mismatches = 0) => ({ score, mismatches });
  expect(choose({ default: of(100), start: of(300), found: of(99) })).toBe("default");
  expect(choose({ default: of(100), start: of(300), found: of(90) })).toBe("found");
  expect(choose({ default: of(100), start: of(300), found: of(50, 1) })).toBe("default");
  expect(choose({ default: of(100), start: of(80), found: of(90) })).toBe("start");
});

describe("the parts of a trace", () => {
  it("do not overlap, are small, and replay without a mismatch", async () => {
    const trace = await traceAt(syntheticTracePath("mostly-writes"));
    await withParts(trace, 1024 * KB, undefined, async (searched, scored) => {
      expect(searched.lines[1]).toBeLessThan(scored.lines[0]);
      for (const part of [searched, scored]) {
        const { mismatches, bytesRead, bytesWritten } = await simulate(part.trace);
        expect(mismatches).toBe(0);
        expect(Math.min(bytesRead, bytesWritten)).toBeGreaterThan(200 * KB);
        expect(bytesRead + bytesWritten).toBeLessThan(3072 * KB);
      }
    });
  });

  it("are refused if nothing would be left to simulate", async () => {
    const trace = await traceOf([
      { op: "open", path: "film", handle: 1, size: 2 ** 30 },
      { op: "close", handle: 1 },
    ]);
    await expect(withParts(trace, 1024 * KB, undefined, async () => {})).rejects.toThrow(
      /only files over 8 MB.*--budget/,
    );
  });

  it("open again, under its new name, a file that was open at the cut", async () => {
    const calls: Call[] = [
      { op: "open", path: "a", handle: 1, create: "new", write: true },
      { op: "write", handle: 1, offset: 0, length: 100 },
      { op: "rename", path: "a", to: "b" },
      { op: "read", handle: 1, offset: 0, length: 200, count: 100 },
      { op: "close", handle: 1 },
      { op: "delete", path: "b" },
    ];
    await withParts(await traceOf(calls), 1024 * KB, undefined, async (_, { trace }) => {
      expect(eventsOf(trace)).toMatchObject([{ op: "open", path: "b" }, ...calls.slice(3)]);
      expect((await simulate(trace)).mismatches).toBe(0);
    });
  });
});
