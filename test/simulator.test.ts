import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";

async function simulate(...flags: string[]): Promise<string> {
  const run = promisify(execFile)(process.execPath, ["dist/lab/simulator/main.js", ...flags]);
  return (await run.catch((error) => error)).stdout.trim();
}

describe("the simulator", () => {
  it.each([
    [200, "all"],
    [60, "refusals"],
    [15, "pages"],
    [20, "bursts"],
    [20, "claims"],
    [10, "flurry"],
  ])("finds no broken promise in %i seeds of %s", { timeout: 780_000 }, async (seeds, scenario) => {
    expect(await simulate("--seeds", `${seeds}`, "--scenario", scenario, "--threads", "1")).toBe(
      `${seeds} passed, 0 failed`,
    );
  });

  it("finds no false ENOENT where sessions keep ending just after a file was replaced", {
    timeout: 780_000,
  }, async () => {
    expect(await simulate("--seed", "98", "--scenario", "pages")).toMatch(/1 passed, 0 failed$/);
  });
});
