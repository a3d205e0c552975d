/** The collaborative-design workload of the paper's section 5.2, with the parameters of its Table 5. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { KB, numbered, SeededFile, scaled, sum } from "./contents.js";
import { type Desk, think } from "./program.js";
import { VersionedFile } from "./versioned-file.js";

export const WRITER_MS = 120_000;
const MODULES = 40;
const MEMBERS = 334;
const MEAN_MEMBER_BYTES = 64 * KB;

type Range = readonly [low: number, high: number];

const MEMBERS_PER_MODULE: Range = [4, 12];
const MEMBER_BYTES: Range = [KB, 127 * KB];
const EXTERNAL_BYTES: Range = [0, 128 * KB];
const OPERATION_GAP_MS: Range = [50, 100];
const READER = { operations: [4, 10], moduleGapMs: [250, 2000] } as const;
const WRITER = { operations: [4, 20], moduleGapMs: [1000, 4000] } as const;

/** Its descriptor, and then its members. */
export type Module = readonly VersionedFile[];
export type ReadFile = (file: VersionedFile) => Promise<void>;

function within(random: SeededRandom, [low, high]: Range): number {
  return low + random.below(high - low + 1);
}

export function makeModules(random: SeededRandom, scale: number, least: number): Module[] {
  const drafts = numbered(scaled(MODULES, scale, least), "design/module").map((directory) => ({
    directory,
    members: within(random, MEMBERS_PER_MODULE),
  }));
  const wanted = Math.round((drafts.length * MEMBERS) / MODULES);
  while (sum(drafts, ({ members }) => members) !== wanted)
    random.pick(drafts).members = within(random, MEMBERS_PER_MODULE);
  const sizes = drafts.map(({ members }) => Array.from({ length: members }, () => within(random, MEMBER_BYTES)));
  const stretch = (wanted * MEAN_MEMBER_BYTES) / sum(sizes.flat(), Number);
  return drafts.map(({ directory }, index) => [
    new VersionedFile(`${directory}/descriptor`, KB, random),
    ...(sizes[index] ?? []).map(
      (size, member) => new VersionedFile(`${directory}/member${member}`, Math.round(size * stretch), random),
    ),
  ]);
}

/** Updates modules until its pauses add up to `nominalMs`. Returns how many files it wrote. */
export async function updateModules(
  desk: Desk,
  modules: readonly Module[],
  random: SeededRandom,
  nominalMs: number,
  read: ReadFile,
): Promise<number> {
  let [writes, pausedMs] = [0, 0];
  const pause = (range: Range): Promise<void> => {
    const ms = within(random, range);
    pausedMs += ms;
    return think(desk.clock, ms);
  };
  while (pausedMs < nominalMs) {
    await pause(WRITER.moduleGapMs);
    const module = random.pick(modules);
    for (let left = within(random, WRITER.operations); left > 0; left--) {
      await pause(OPERATION_GAP_MS);
      const choice = random.fraction();
      if (choice < 0.2) await read(random.pick(module));
      else if (choice < 0.6) await random.pick(module).write(desk);
      else {
        const { path, data } = new SeededFile(`${desk.home}/external${writes}`, within(random, EXTERNAL_BYTES), random);
        await desk.folder.writeFile(path, data);
      }
      if (choice >= 0.2) writes++;
    }
  }
  return writes;
}

export async function readModules(
  { clock }: Desk,
  modules: readonly Module[],
  random: SeededRandom,
  isOver: () => boolean,
  read: ReadFile,
): Promise<void> {
  while (!isOver()) {
    const module = random.pick(modules);
    for (let left = within(random, READER.operations); left > 0 && !isOver(); left--) {
      await read(random.pick(module));
      await think(clock, within(random, OPERATION_GAP_MS));
    }
    await think(clock, within(random, READER.moduleGapMs));
  }
}
