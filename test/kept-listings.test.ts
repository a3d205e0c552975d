import { afterEach, expect, vi } from "vitest";
import { MIN_KEPT_NAMES } from "../src/cachemgr/names/kept-listings.js";
import { View } from "../src/cachemgr/names/view.js";
import type { Laptop } from "../src/lab/world.js";
import { SeededRandom } from "../src/platform/simulated/seeded-random.js";
import { colleagues, drained, goOffline, outcome, scenario } from "./support/scenario.js";

afterEach(() => void vi.restoreAllMocks());

const FILLER = Array.from({ length: MIN_KEPT_NAMES + 100 }, (_, index) => `f${String(index).padStart(3, "0")}`);
const FILES = Object.fromEntries(FILLER.map((name) => [`d/${name}`, "x"]));
/** Before, among and after the rest. */
const NAMES = ["a", "f100x", "f200", "z"];

scenario("a large directory is not gone through again for each change to it", async (world) => {
  const [ann, bob] = await colleagues(world, FILES);
  const walks = vi.spyOn(View.prototype, "entries");
  const waiting = [...FILLER];
  for (let round = 0; round < 20; round++) {
    await ann.files.unlink(`d/${waiting.shift()}`);
    await bob.files.writeFile(`d/new${100 + round}`, "x");
    waiting.push(`new${100 + round}`);
    await world.wait(1000);
    walks.mockClear();
    expect(await ann.files.readdir("d")).toEqual(waiting);
    if (round > 0) expect(walks).not.toHaveBeenCalled();
  }
});

for (const seed of [1, 2, 3])
  scenario(`its listing has the names that can be looked up, whatever two clients do: seed ${seed}`, async (world) => {
    const random = new SeededRandom(seed);
    const laptops = await colleagues(world, FILES);
    const path = () => `d/${random.pick(NAMES)}`;
    const open: { close(): Promise<void> }[] = [];
    const steps: ((laptop: Laptop) => Promise<unknown>)[] = [
      ({ files }) => files.writeFile(path(), "saved"),
      ({ files }) => files.unlink(path()),
      ({ files }) => files.mkdir(path()),
      ({ files }) => files.rmdir(path()),
      ({ files }) => files.rename(path(), path()),
      ({ files }) => files.link(path(), path()),
      async ({ files }) => open.push(await files.open(path(), "w")),
      async () => open.pop()?.close(),
      (laptop) => goOffline(world, laptop),
      async (laptop) => {
        laptop.cut(false);
        await drained(world, laptop);
      },
    ];
    for (let step = 0; step < 100; step++) {
      expect(await outcome(random.pick(steps)(random.pick(laptops)))).toMatch(/^(ok|E[A-Z]+)$/);
      await world.wait(5000);
      for (const { files } of laptops) {
        const listed = await files.readdir("d");
        expect(listed).toEqual([...new Set(listed)].sort());
        for (const name of NAMES)
          expect(listed.includes(name), `${name} at step ${step}`).toBe(
            (await outcome(files.lstat(`d/${name}`))) === "ok",
          );
      }
    }
  });
