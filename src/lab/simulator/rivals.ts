import type { Laptop } from "../world.js";
import { fingerprint } from "./model.js";
import { type Ledger, perform, pickOperations, write } from "./operations.js";
import { type Trial, Violation } from "./trial.js";
import { Weather } from "./weather.js";

/**
 * Several clients work on the same few names at once, under every fault. Promises 2 and 7: all contents that were closed
 * are there at the end, unless someone who saw them replaced or deleted them, or a power loss came before any `fsync`.
 */
export async function rivals(trial: Trial): Promise<void> {
  const { world, random } = trial;
  const laptops: Laptop[] = [];
  for (let count = 2 + random.below(4); count > 0; count--) {
    const invalidation = random.pick(["asynchronous", "asynchronous", "strict", "none"] as const);
    const laptop = await world.laptop(`l${laptops.length}`, trial.link(), {
      invalidation,
      sharedFirst: trial.chance(0.8),
    });
    await laptop.files.readdir("/");
    laptops.push(laptop);
  }
  const weather = new Weather(trial, laptops);
  const closed = new Map<number, Buffer>();
  const excused = new Set<number>();
  const twin = trial.contents();
  const steps = trial.steps(4 + 36 / laptops.length);

  const work = async (laptop: Laptop): Promise<void> => {
    let unsynced: number[] = [];
    const ledger: Ledger = {
      closed: (data) => {
        closed.set(data.length, data);
        unsynced.push(data.length);
      },
      replaced: (size) => excused.add(size),
      destroying: async (path, call) => {
        const before = await laptop.files.stat(path).catch(() => undefined);
        const startMs = world.nowMs;
        const seen = new Set([before?.size]);
        // A call that waits for the server may come to see something newer, which cannot be told from outside.
        await call();
        for (const size of world.nowMs > startMs ? closed.keys() : seen) if (size !== undefined) excused.add(size);
      },
    };
    for (let step = 0; step < steps; step++) {
      const operations = trial.chance(0.04) ? [write(trial.path(), twin)] : pickOperations(trial, laptop.name);
      for (const operation of operations)
        await perform(trial, laptop.name, laptop.files, operation, ["EHOSTDOWN"], ledger);
      if (trial.chance(0.1)) {
        await laptop.client.fs.fsync();
        unsynced = [];
      }
      if (trial.chance(0.04)) {
        const how = random.pick(["kill", "close", "power", "sleep"] as const);
        trial.note(`* ${how} ${laptop.name}`);
        if (how === "power") for (const size of unsynced) excused.add(size);
        await (how === "sleep" ? doze(trial, laptop) : laptop.restart(how));
      }
      await trial.pause();
    }
  };
  await Promise.all(laptops.map(work));
  await weather.clear();

  const lines = [...(await trial.converge(laptops)).values()];
  for (const [size, data] of closed)
    if (!excused.has(size) && !lines.some((line) => line.includes(` ${fingerprint(data)} `)))
      throw new Violation(`${fingerprint(data)} was closed, nobody replaced it, and it is gone`);
}

async function doze(trial: Trial, laptop: Laptop): Promise<void> {
  const ms = trial.random.pick([5000, 100_000]);
  laptop.host.sleep(ms);
  await trial.world.wait(ms);
}
