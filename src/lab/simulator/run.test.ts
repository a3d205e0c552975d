import { describe, expect, it } from "vitest";
import { runSeed, SCENARIOS, type ScenarioName } from "./run.js";

describe("the simulator", () => {
  it.each(Object.keys(SCENARIOS) as ScenarioName[])("repeats a run of %s from its seed", async (scenario) => {
    const [first, second] = [await runSeed(7, scenario), await runSeed(7, scenario)];
    expect(first.trace.length).toBeGreaterThan(2);
    expect(second).toEqual(first);
  });
});
