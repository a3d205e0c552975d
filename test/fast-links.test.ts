import { describe, expect } from "vitest";
import { cost, MB, noise, prose, put, scenario } from "./support/scenario.js";

const GIGABIT = "1000Mbit/s,1ms";

describe("text that is written on a fast link", () => {
  scenario("does not wait to be deflated, yet reaches a slow colleague deflated", async (world) => {
    const [ann, bob] = [await world.laptop("ann", GIGABIT), await world.laptop("bob", "1MB/s,50ms")];
    const text = prose(4 * MB, 1);
    await put(ann, { first: noise(8 * MB) });
    expect((await cost(world, ann, () => put(ann, { text }))).sent).toBeGreaterThan(text.length);
    const read = async () => expect((await bob.files.readFile("text")).equals(text)).toBe(true);
    expect((await cost(world, bob, read)).received).toBeLessThan(text.length / 2);
  });
});
