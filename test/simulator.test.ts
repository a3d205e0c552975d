import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";

describe("the simulator", () => {
  it("finds no broken promise in 200 seeds", { timeout: 780_000 }, async () => {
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
});
