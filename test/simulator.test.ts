import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";

describe("the simulator", () => {
  it.each([
    [200, "all"],
    [60, "refusals"],
    [15, "pages"],
    [20, "bursts"],
    [20, "claims"],
    [10, "flurry"],
  ])("finds no broken promise in %i seeds of %s", { timeout: 780_000 }, async (seeds, scenario) => {
    const flags = ["--seeds", `${seeds}`, "--scenario", scenario, "--threads", "1"];
    const run = promisify(execFile)(process.execPath, ["dist/lab/simulator/main.js", ...flags]);
    const { stdout } = await run.catch((error) => error);
    expect(stdout.trim()).toBe(`${seeds} passed, 0 failed`);
  });
});
