import { expect, it } from "vitest";
import { sleep } from "../clock.js";
import { SeededRandom } from "./seeded-random.js";
import { VirtualClock } from "./virtual-clock.js";

it("fires timers by time and then by order of setting, except cancelled ones", async () => {
  const clock = new VirtualClock();
  const random = new SeededRandom(1);
  const timers = Array.from({ length: 1000 }, (_, id) => ({ id, atMs: random.below(50) }));
  const fired: typeof timers = [];
  for (const { id, atMs } of timers) {
    const timer = clock.after(atMs, () => fired.push({ id, atMs: clock.nowMs() }));
    if (id % 3 === 0) timer.cancel();
  }
  await clock.advance(49);
  expect(fired).toEqual(timers.filter(({ id }) => id % 3 > 0).sort((a, b) => a.atMs - b.atMs));
});

it("lets microtasks settle before the next timer, and stops when the work is done", async () => {
  const clock = new VirtualClock();
  clock.after(11, () => expect.unreachable());
  const work = async () => {
    await sleep(clock, 10);
    for (let turn = 0; turn < 1000; turn++) await Promise.resolve();
    return clock.nowMs();
  };
  expect(await clock.run(work())).toBe(10);
});

it("reports a deadlock, an overrun and a timer that throws", async () => {
  const clock = new VirtualClock();
  await expect(clock.run(new Promise(() => {}))).rejects.toThrow("deadlock");
  await expect(clock.run(sleep(clock, 100), 99)).rejects.toThrow("99 ms");
  clock.after(1, () => JSON.parse("{"));
  await expect(clock.advance(2)).rejects.toThrow(SyntaxError);
});

it("draws the same numbers from the same seed", () => {
  const draw = (seed: number) => new SeededRandom(seed).fork().bytes(21).toString("hex");
  expect(draw(5)).toBe(draw(5));
  expect(new Set([draw(5), draw(6), draw(5 + 2 ** 32)]).size).toBe(3);
});
