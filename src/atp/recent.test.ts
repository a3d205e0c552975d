import { expect, it } from "vitest";
import { RecentMean } from "./recent.js";

function filled(value: number): RecentMean {
  const mean = new RecentMean();
  for (let nowMs = 0; nowMs <= 2000; nowMs += 10) mean.add(value, 1000, nowMs);
  return mean;
}

it("a mean is hardly moved by the one value that ends a stall", () => {
  const mean = filled(100);
  mean.add(0, 1000, 5000);
  expect(mean.value).toBeCloseTo(95);
});

it("a mean that was cleared is that of the values since", () => {
  const mean = filled(100);
  mean.clear();
  for (const [index, value] of [10, 20, 60].entries()) mean.add(value, 1000, 2010 + 10 * index);
  expect(mean.value).toBeCloseTo(30);
});
