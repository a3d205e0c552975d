import { codeOf } from "../../protocol/errors.js";
import type { Laptop } from "../world.js";
import { team, WINDOW_MS } from "./colleagues.js";
import { type Trial, Violation } from "./trial.js";

/** A file that has been renamed is not written again, or a look that overlaps both could rightly find it under its old name. */
const WRITTEN = ["a", "b"];
const RENAMED = ["c", "d"];
const NAMES = [...WRITTEN, ...RENAMED];
/** Stands for the directory's own mode among the sizes of its files. */
const MODE = ".";

interface State {
  readonly values: ReadonlyMap<string, number>;
  /** When the call that made it returned. */
  sinceMs: number;
}

/** Promises 4 and 5, in a directory whose names one client changes several times in each round trip. */
export async function flurry(trial: Trial): Promise<void> {
  const { random, world } = trial;
  const isStrict = trial.chance(0.2);
  const isLossy = trial.chance(0.25);
  const laptops = await team(trial, { invalidation: isStrict ? "strict" : "asynchronous" }, isLossy, 2);
  const [writer, ...readers] = laptops as [Laptop, ...Laptop[]];
  const windowMs = isStrict ? 0 : isLossy ? Number.POSITIVE_INFINITY : WINDOW_MS;
  trial.note(`the window is ${windowMs} ms`);
  await writer.files.mkdir("in", { mode: 0o700 });
  await writer.files.sync();
  await world.wait(10 * WINDOW_MS);
  const states: State[] = [{ values: new Map([[MODE, 0o700]]), sinceMs: Number.NEGATIVE_INFINITY }];
  let isWriting = true;

  const change = async (): Promise<void> => {
    const { files } = writer;
    const values = new Map(states.at(-1)?.values);
    const [name, other, odds] = [random.pick(NAMES), random.pick(RENAMED), random.fraction()];
    const size = values.get(name);
    let call: () => Promise<void>;
    if (odds < 0.03) {
      const mode = 0o700 + (states.length % 64);
      values.set(MODE, mode);
      call = (): Promise<void> => files.chmod("in", mode);
    } else if (odds < 0.08 && size !== undefined) {
      values.delete(name);
      call = (): Promise<void> => files.unlink(`in/${name}`);
    } else if (odds < 0.2 && size !== undefined) {
      values.delete(name);
      values.set(other, size);
      call = (): Promise<void> => files.rename(`in/${name}`, `in/${other}`);
    } else {
      const [made, data] = [odds < 0.4 ? random.pick(WRITTEN) : `new${states.length}`, trial.contents()];
      values.set(made, data.length);
      call = (): Promise<void> => files.writeFile(`in/${made}`, data);
    }
    const state = { values, sinceMs: Number.POSITIVE_INFINITY };
    trial.note(`state ${states.push(state) - 1}: ${[MODE, ...NAMES].map((key) => values.get(key) ?? "-").join(" ")}`);
    await call();
    state.sinceMs = world.nowMs;
  };

  const writing = async (): Promise<void> => {
    const gapMs = random.pick([10, 40, 100]);
    for (let steps = trial.steps(60); steps > 0; steps--) {
      await change();
      await world.wait(random.below(trial.chance(0.03) ? 2000 : gapMs));
    }
    isWriting = false;
  };

  const reading = async ({ files, name: reader }: Laptop): Promise<void> => {
    for (let seen = 0; isWriting; await world.wait(random.pick([5, 30, 200]))) {
      const dueMs = world.nowMs - windowMs;
      const due = Math.max(
        seen,
        states.findLastIndex(({ sinceMs }) => sinceMs < dueMs),
      );
      const expect = (key: string, fits: (value: number | undefined) => boolean): void => {
        const index = states.findIndex(({ values }, at) => at >= due && fits(values.get(key)));
        if (index < 0) throw new Violation(`${reader} has seen in/${key} as it was before state ${due}`);
        seen = Math.max(seen, index);
      };
      if (trial.chance(0.1)) {
        const listed = new Set(await trial.withoutHanging("a listing", files.readdir("in")));
        trial.note(`${reader} lists ${listed.size}`);
        for (const key of new Set([...listed, ...(states[due]?.values.keys() ?? [])]))
          if (key !== MODE) expect(key, (value) => (value !== undefined) === listed.has(key));
        continue;
      }
      const key = trial.chance(0.1) ? `new${random.below(states.length)}` : random.pick([MODE, ...NAMES]);
      const look = async (): Promise<number> => {
        if (key === MODE) return (await files.stat("in")).mode & 0o777;
        return trial.chance(0.5) ? (await files.stat(`in/${key}`)).size : (await files.readFile(`in/${key}`)).length;
      };
      const found = await trial.withoutHanging("a look", look()).catch((error: unknown) => {
        if (codeOf(error) !== "ENOENT") throw error;
      });
      trial.note(`${reader} finds ${key}: ${found}`);
      expect(key, (value) => value === found);
    }
  };

  await Promise.all([writing(), ...readers.map(reading)]);
  await writer.files.sync();
  await world.wait(isLossy ? 25_000 : 4 * WINDOW_MS);
  const { mtimeMs } = await writer.files.stat("in");
  for (const { files, name } of readers)
    if ((await files.stat("in")).mtimeMs !== mtimeMs) throw new Violation(`${name} has the directory's time wrong`);
  await trial.converge(laptops);
}
