import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";

test("tuning V8 prints nothing, and keeps the young generation small while much survives", () => {
  const script = `
    import { setImmediate } from "node:timers/promises";
    import { getHeapSpaceStatistics } from "node:v8";
    import { tuneEngine } from "./dist/platform/real/engine.js";
    tuneEngine();
    const kept = [];
    let mostBytes = 0;
    for (let turn = 0; turn < 1000; turn++) {
      kept[turn % 300] = JSON.parse(JSON.stringify(Array(1000).fill({ turn, list: [turn] })));
      await setImmediate();
      const young = getHeapSpaceStatistics().find((space) => space.space_name === "new_space");
      mostBytes = Math.max(mostBytes, young.space_size);
    }
    console.log(mostBytes / 2 ** 20);`;
  const { stdout, stderr } = spawnSync(process.execPath, ["--input-type=module", "-e", script], { encoding: "utf8" });
  expect(stderr).toBe("");
  expect(Number.parseFloat(stdout)).toBeLessThanOrEqual(48);
});
