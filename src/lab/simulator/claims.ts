import { RIVALRY_MS } from "../../consistency/server/index.js";
import { codeOf } from "../../protocol/errors.js";
import type { Laptop } from "../world.js";
import { expectNoConflict, shortGaps, team } from "./colleagues.js";
import { type Trial, Violation } from "./trial.js";

const DIRECTORIES = ["one", "two"];
/** A run through these borrows the others with them. */
const NEIGHBOURS = ["three", "four", "five"];

/** Promise 1, for programs that make many exclusive creates in a row, so that clients borrow directories and return them. */
export async function claims(trial: Trial): Promise<void> {
  const { random, world } = trial;
  const isLossy = trial.chance(0.3);
  const laptops = await team(trial, { invalidation: trial.chance(0.2) ? "strict" : "asynchronous" }, isLossy, 2);
  const first = laptops[0] as Laptop;
  let latest = trial.contents();
  const everywhere = [...DIRECTORIES, ...NEIGHBOURS];
  for (const directory of everywhere) await first.files.mkdir(directory);
  await first.files.writeFile("ledger", latest);
  await first.files.sync();
  await world.wait(5000);
  for (const { files } of laptops) for (const directory of everywhere) await files.readdir(directory);
  const note = trial.version(Buffer.from("mine"));
  const winners = new Map<string, string>();

  const claim = async ({ files, name }: Laptop, path: string): Promise<boolean> => {
    try {
      await (path.endsWith("0") ? files.mkdir(path) : files.writeFile(path, note, { flag: "wx" }));
    } catch (error) {
      if (codeOf(error) === "EEXIST") return false;
      throw error;
    }
    trial.note(`${name} wins ${path}`);
    if (winners.has(path)) throw new Violation(`${name} won ${path}, which ${winners.get(path)} has`);
    winners.set(path, name);
    return true;
  };

  const editUnderLockFile = async (laptop: Laptop): Promise<void> => {
    const { files, name } = laptop;
    if (!(await claim(laptop, "one/lock"))) return;
    if (!(await files.readFile("ledger")).equals(latest))
      throw new Violation(`${name} got the lock file without its last holder's writes`);
    latest = trial.contents();
    await files.writeFile("ledger", latest);
    await world.wait(random.pick([0, 0, 50]));
    winners.delete("one/lock");
    await files.unlink("one/lock");
  };

  /** One client, or one for each directory, borrows. Then all want the same names at about the same time. */
  const round = async (number: number): Promise<void> => {
    await world.wait(random.pick([1000, RIVALRY_MS + 1000, RIVALRY_MS + 1000]));
    const borrow = async (directory: string): Promise<void> => {
      const laptop = random.pick(laptops);
      const way = trial.chance(0.3) ? NEIGHBOURS : NEIGHBOURS.map(() => directory);
      for (const [index, step] of way.entries()) await claim(laptop, `${step}/${directory}${number}-${index + 1}`);
      // With a promise on the directory, a client finds a name vacant without asking.
      await world.wait(random.below(300));
      await Promise.all(laptops.map(({ files }) => files.readdir(directory)));
    };
    await Promise.all(DIRECTORIES.map(borrow));
    const paths = [0, 1, 2].map((count) => `${random.pick(DIRECTORIES)}/${number}-${count}`);
    const hasLockFile = trial.chance(0.5);
    const contest = async (laptop: Laptop): Promise<void> => {
      await world.wait(random.below(random.pick([1, 30, 150])));
      if (hasLockFile) await editUnderLockFile(laptop);
      await Promise.all(paths.map((path) => claim(laptop, path)));
    };
    await Promise.all(laptops.map(contest));
    for (const path of paths) if (!winners.has(path)) throw new Violation(`nobody won ${path}`);
  };

  const rounds = async (): Promise<void> => {
    for (let number = 0; number < 4; number++) await round(number);
  };
  const all = Promise.all([rounds(), isLossy || shortGaps(trial, laptops)]);
  await trial.withoutHanging("claiming", all);
  await expectNoConflict(trial, laptops);
}
