/** The microbenchmarks of the paper's section 4.2. The first program of each is the one that is timed. */
import type { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { read, write } from "./contention.js";
import { equalFiles, KB, type KnownFile, MB, numbered, prose, type SeededFile, scaled } from "./contents.js";
import { type Desk, type Program, reader, think, writer } from "./program.js";
import type { Pair } from "./together.js";

const PAUSE_MS = 4000;

export type MakePrograms = (random: SeededRandom, scale: number, thinkMs: number) => Pair;

function grouped(program: Program, group: readonly KnownFile[] = program.files): Program {
  return { ...program, groups: [group] };
}

function mediumFiles(random: SeededRandom, directory: string, scale: number): SeededFile[] {
  return equalFiles(random, directory, scaled(64, scale), 64 * KB);
}

export const simultaneousWriteback: MakePrograms = (random, scale, thinkMs) => [
  grouped(reader(mediumFiles(random, "group", scale), thinkMs)),
  writer(mediumFiles(random, "other", scale), thinkMs),
];

export const PREFETCH_TESTS = {
  "bad-groups": (random, scale, thinkMs) => {
    const members = scaled(64, scale);
    const groups = numbered(scaled(16, scale), "d").map((directory) =>
      equalFiles(random, directory, members, 128 * KB),
    );
    const order = [0, members >> 1].flatMap((index) => groups.flatMap((group) => group[index] ?? []));
    return [{ ...reader(order, thinkMs), files: groups.flat(), groups }];
  },
  "bad-order": (random, scale, thinkMs) => {
    const files = mediumFiles(random, "group", scale);
    return [grouped(reader(files.toReversed(), thinkMs), files)];
  },
  "good-order": (random, scale, thinkMs) => [grouped(reader(mediumFiles(random, "group", scale), thinkMs))],
  "read-write": (random, scale) => [grouped(read(random, scale)), write(random, scale)],
  multigrep: (random, scale, thinkMs) => [
    grouped(reader(equalFiles(random, "text", scaled(75, scale), Math.round((2 * MB) / 75), prose), thinkMs)),
  ],
  pause: (random, scale, thinkMs) => {
    const half = scaled(128, scale);
    const files = equalFiles(random, "group", 2 * half, 32 * KB);
    const pauseMs = (PAUSE_MS * half) / 128;
    const whole = grouped(reader(files, thinkMs));
    const run = async (desk: Desk): Promise<void> => {
      await reader(files.slice(0, half), thinkMs).run(desk);
      await think(desk.clock, pauseMs);
      await reader(files.slice(half), thinkMs).run(desk);
    };
    return [{ ...whole, thinkMs: whole.thinkMs + pauseMs, run }];
  },
  "simultaneous-fetch": (random, scale, thinkMs) => [
    grouped(reader(mediumFiles(random, "group", scale), thinkMs)),
    reader(mediumFiles(random, "other", scale), thinkMs),
  ],
  "simultaneous-writeback": simultaneousWriteback,
} as const satisfies Record<string, MakePrograms>;
