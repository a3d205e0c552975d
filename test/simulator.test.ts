import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";
import { runSeed, SCENARIOS, type ScenarioName } from "../src/lab/simulator/run.js";

describe("the simulator", () => {
  it("finds no broken promise in 200 seeds", { timeout: 420_000 }, async () => {
    const run = promisify(execFile)(process.execPath, [
      "dist/lab/simulator/main.js",
      "--seeds",
      "200",
      "--threads",
      "1",
    ]);
    const { stdout } = await run.catch((error) => error);
    expect(stdout.trim()).toBe("200 passed, 0 failed");
  });

  it.each(Object.keys(SCENARIOS) as ScenarioName[])("repeats a run of %s from its seed", async (scenario) => {
    const [first, second] = [await runSeed(7, scenario), await runSeed(7, scenario)];
    expect(first.trace.length).toBeGreaterThan(2);
    expect(second).toEqual(first);
  });
});
