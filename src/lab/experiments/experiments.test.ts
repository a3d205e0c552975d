import { describe, expect, it } from "vitest";
import { reportHtml, reportText } from "../report/index.js";
import { EXPERIMENTS } from "./catalogue.js";
import type { Choices, ExperimentName } from "./choices.js";
import { type Cell, cellsOf, makePlan } from "./plan.js";
import { runExperiment } from "./run.js";

async function simulate<Name extends ExperimentName>(name: Name, choices: Choices) {
  const { results, report } = await runExperiment(name, choices, { testbed: { kind: "simulated", seed: 1 }, jobs: 1 });
  expect(reportText(report).join("\n") + reportHtml(report).replace(/<script.*/s, "")).not.toMatch(/NaN|undefined/);
  const at = (configuration: string, where: Partial<Cell> = {}) =>
    results.find((result) =>
      Object.entries({ configuration, ...where }).every(([key, value]) => result[key as keyof Cell] === value),
    )!;
  return { results, report, at };
}

describe("a plain run", () => {
  const count = (choices: Choices) =>
    cellsOf(EXPERIMENTS.priorities, makePlan("priorities", EXPERIMENTS.priorities, choices, 1)).length;

  it("takes a part of the grid, which each choice overrides in its own dimension", () => {
    const choices: Choices[] = [
      {},
      { rates: [64, 128] },
      { duplex: "both" },
      { all: true, rates: [64] },
      { all: true },
    ];
    expect(choices.map(count)).toEqual([28, 56, 56, 56, 280]);
  });

  it("says what it left out", async () => {
    const { report } = await simulate("prefetch", { cases: ["good-order"], configurations: ["default"], scale: 0.01 });
    expect(report.method[0]).toEqual(["Part", "2 of 10 cells. --all adds 128, 256, 512 KB/s; full duplex"]);
  });
});

describe("modeless", () => {
  it("delivers more than modes do, and serves the most urgent class in full", async () => {
    const { at } = await simulate("modeless", { scale: 0.04, duplex: "full", configurations: ["modal", "modeless"] });
    const { deliveredBytes, capacityBytes, seconds } = at("modeless");
    expect(deliveredBytes / at("modal").deliveredBytes).toBeGreaterThan(1.05);
    expect(deliveredBytes / capacityBytes).toBeGreaterThan(0.8);
    expect(deliveredBytes).toBeLessThan(capacityBytes);
    expect(new Set(seconds.slice(1).map(({ receivedBytes }) => receivedBytes[0]))).toEqual(new Set([160 * 1024]));
  });
});

describe("priorities", () => {
  it("let validations pass a store, and asynchronous writes free the writer", async () => {
    const configurations = ["sync-uniform", "sync-priorities", "log-priorities"];
    const { at } = await simulate("priorities", {
      cases: ["grep-write"],
      configurations,
      link: "256KB/s",
      scale: 0.06,
    });
    expect(at("sync-priorities").foregroundSeconds).toBeLessThan(at("sync-uniform").foregroundSeconds / 3);
    expect(at("sync-uniform").foregroundSeconds).toBeGreaterThan(4);
    expect(at("sync-priorities").backgroundSeconds).toBeGreaterThan(8);
    expect(at("log-priorities").backgroundSeconds).toBeLessThan(1);
    expect(at("log-priorities").committedSeconds).toBeGreaterThan(9);
  });

  it("give the same result for a cell, whatever else was run", async () => {
    const choices = { cases: ["grep-compile"], rates: [64], duplex: "half", scale: 0.05 } as const;
    const among = await simulate("priorities", { ...choices, configurations: ["sync-uniform", "default"] });
    const alone = await simulate("priorities", { ...choices, configurations: ["default"] });
    expect(alone.at("default").committedSeconds! / among.at("default").committedSeconds!).toBeCloseTo(1, 1);
    expect(among.at("default").committedSeconds).toBeLessThan(among.at("sync-uniform").committedSeconds!);
  });
});

describe("ntfs", () => {
  it("finishes reading sooner with priorities and asynchronous writes", async () => {
    const configurations = ["sync-uniform", "async-priorities"];
    const choices = { cases: ["mostly-writes"], configurations, rates: [64], duplex: "full", scale: 0.15 } as const;
    const { at } = await simulate("ntfs", choices);
    expect(at("async-priorities").lastReadSeconds).toBeLessThan(0.95 * at("sync-uniform").lastReadSeconds);
  });
});

describe("prefetch", () => {
  it("gains where the link has room, and not where it is full", async () => {
    const choices = { cases: ["good-order"], rates: [64, 1024], duplex: "full", think: 50 } as const;
    const { at } = await simulate("prefetch", { ...choices, configurations: ["no-prefetch", "prefetch"], scale: 0.15 });
    const speedup = (rateKBps: number) =>
      at("no-prefetch", { rateKBps }).foregroundSeconds / at("prefetch", { rateKBps }).foregroundSeconds;
    expect(speedup(1024)).toBeGreaterThan(1.25);
    expect(speedup(64)).toBeLessThan(1.2);
  });
});

describe("text", () => {
  it("is compressed only under the default settings", async () => {
    const { at } = await simulate("prefetch", { cases: ["multigrep"], link: "64KB/s", scale: 0.05 });
    expect(at("prefetch").foregroundSeconds).toBeGreaterThan((4 * 27) / 64);
    expect(at("default").foregroundSeconds).toBeLessThan(at("prefetch").foregroundSeconds / 2);
  });
});

describe("variable", () => {
  it("turns fetches into prefetches, which are raised once the link is slow", async () => {
    const { at } = await simulate("variable", {
      scale: 0.4,
      duplex: "half",
      configurations: ["no-prefetch", "prefetch"],
    });
    const calls = (configuration: string, kind: string) => at(configuration).calls.filter((call) => call.kind === kind);
    const total = (configuration: string, kind: string) =>
      calls(configuration, kind).reduce((sum, { count }) => sum + count, 0);
    expect([total("no-prefetch", "fetch"), total("no-prefetch", "prefetch")]).toEqual([26, 0]);
    expect(total("prefetch", "fetch")).toBeLessThan(4);
    const low = calls("prefetch", "prefetch").at(-1)!;
    expect(low.raised).toBeGreaterThan(low.count / 2);
    expect(low.replySendMs / low.count).toBeGreaterThan(400);
  });
});

describe("collab", () => {
  it("writes faster with MFS/CC than synchronously, and has stale reads only without invalidations", async () => {
    const configurations = ["synchronous", "none-unif", "sync-diff", "mfs-cc"];
    const { at } = await simulate("collab", { configurations, rates: [64], duplex: "full", scale: 0.08 });
    expect(at("mfs-cc").committedSeconds).toBeLessThan(at("synchronous").committedSeconds / 1.1);
    expect(at("none-unif")).toMatchObject({ invalidations: 0, pulls: 0 });
    expect(at("none-unif").staleReads).toBeGreaterThan(at("none-unif").staleWithinTrip);
    expect([at("synchronous").staleReads, at("sync-diff").staleReads]).toEqual([0, 0]);
    expect(at("mfs-cc").staleReads).toBe(at("mfs-cc").staleWithinTrip);
    expect(at("mfs-cc").pulls + at("sync-diff").pulls).toBeGreaterThan(0);
  });
});

describe("andrew", () => {
  it("varies clients and links in turn, and scans and reads its copy without the server", async () => {
    const { results, at } = await simulate("andrew", {
      clients: [1, 3],
      rates: [64, 1024],
      duplex: "full",
      scale: 0.15,
    });
    expect(new Set(results.map(({ clients, rateKBps }) => `${clients}@${rateKBps}`))).toEqual(
      new Set(["1@64", "1@1024", "3@1024"]),
    );
    for (const { phaseSeconds } of results) expect(phaseSeconds.ScanDir + phaseSeconds.ReadAll).toBeLessThan(0.01);
    const overall = (configuration: string) => at(configuration, { rateKBps: 64 }).overallSeconds;
    expect(overall("paper")).toBeLessThan(0.7 * overall("sync-uniform"));
    expect(overall("default")).toBeLessThan(overall("paper"));
  });
});
