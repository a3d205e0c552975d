import { expect, it } from "vitest";
import { LossGuard } from "./loss-guard.js";

function rounds(guard: LossGuard, count: number, acked: number, lost: number) {
  for (let round = 0; round < count; round++) {
    guard.count(acked, lost);
    guard.endRound(acked, 1000);
  }
}

it("raises a ceiling that a bad spell has left tiny, after a short run without loss", () => {
  const guard = new LossGuard();
  rounds(guard, 2, 2, 10);
  rounds(guard, 4, 2, 0);
  const held = guard.ceilingBytesPerMs;
  rounds(guard, 2, 2, 0);
  expect(guard.ceilingBytesPerMs).toBe(held);
  rounds(guard, 4, 2, 0);
  expect(guard.ceilingBytesPerMs).toBeGreaterThan(held);
});
