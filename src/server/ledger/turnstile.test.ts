import { expect, test } from "vitest";
import { Turnstile } from "./turnstile.js";

test("work runs in order and within the limit, also after failures", async () => {
  const turnstile = new Turnstile(2);
  const begun: number[] = [];
  let [running, most] = [0, 0];
  const work = async (index: number) => {
    begun.push(index);
    most = Math.max(most, ++running);
    await Promise.resolve();
    running--;
    if (index % 2) throw new Error("failed");
  };
  for (const round of [
    [0, 1, 2, 3, 4],
    [5, 6, 7],
  ])
    await Promise.allSettled(round.map((index) => turnstile.run(() => work(index))));
  expect([begun, most]).toEqual([[0, 1, 2, 3, 4, 5, 6, 7], 2]);
});
