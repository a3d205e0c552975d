import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, it } from "vitest";
import { VirtualClock } from "../../platform/simulated/virtual-clock.js";
import type { Step } from "./plan.js";
import { Scheduler } from "./scheduler.js";

it("lets go of the steps that it has finished", async () => {
  setFlagsFromString("--expose-gc");
  const collectGarbage = runInNewContext("gc");
  function* steps(): Generator<Step> {
    for (let line = 1; line <= 30_000; line++) {
      const event = { op: "stat", path: "a", process: `${line % 3}`, line } as const;
      yield { event, entry: undefined, isDirectory: false, shared: ["a"], exclusive: [line % 100] };
    }
  }
  const clock = new VirtualClock();
  let early: WeakRef<Step> | undefined;
  let isHeld: boolean | undefined;
  const scheduler = new Scheduler(clock, steps(), 1, async (step) => {
    if (step.event.line === 1000) early = new WeakRef(step);
    if (step.event.line !== 29_000) return;
    collectGarbage();
    isHeld = early!.deref() !== undefined;
  });
  await clock.run(scheduler.run());
  expect(isHeld).toBe(false);
});
