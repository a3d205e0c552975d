/**
 * Synthetic stand-ins for the MFS paper's NTFS traces, which are not public. The totals are those of its Table 3. The
 * rest is invented: skewed sizes and activity, bursts of work, and which files are new.
 */
import { fileURLToPath } from "node:url";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import type { Call } from "./event.js";
import { callLine, headerLine } from "./native.js";

const MB = 1024 * 1024;
/** The paper left larger files out. */
const MAX_SIZE = 4 * MB;
const CALL_BYTES = 64 * 1024;
const FILES_PER_FOLDER = 24;
const SESSIONS_PER_BURST = 12;
/** Of the write traffic, the part that changes existing files in place. */
const IN_PLACE_SHARE = 0.1;

export interface SyntheticShape {
  readonly seed: number;
  readonly seconds: number;
  readonly applications: number;
  readonly files: number;
  /** The sizes of the files that exist at the start. Every one is opened. */
  readonly sizesMB: number;
  readonly readMB: number;
  readonly writeMB: number;
  /** Not in the paper: how many of `files` the trace creates. */
  readonly newFiles: number;
}

export const SYNTHETIC_TRACES = {
  "mostly-reads": {
    seed: 1,
    seconds: 101,
    applications: 25,
    files: 2952,
    sizesMB: 46.61,
    readMB: 10.82,
    writeMB: 3.44,
    newFiles: 120,
  },
  "mostly-writes": {
    seed: 2,
    seconds: 106,
    applications: 15,
    files: 276,
    sizesMB: 16.51,
    readMB: 12.74,
    writeMB: 19.92,
    newFiles: 90,
  },
  "heavy-load": {
    seed: 3,
    seconds: 34,
    applications: 41,
    files: 3312,
    sizesMB: 125.31,
    readMB: 27.82,
    writeMB: 9.59,
    newFiles: 200,
  },
} as const satisfies Record<string, SyntheticShape>;
export type SyntheticName = keyof typeof SYNTHETIC_TRACES;

export function syntheticTracePath(name: SyntheticName): string {
  return fileURLToPath(new URL(`../../../traces/synthetic-${name}.jsonl.gz`, import.meta.url));
}

/** One file, from its open to its close. A new file has no size. */
interface Session {
  readonly size?: number;
  readonly readBytes: number;
  readonly writeBytes: number;
}

/** Roughly log-normal. */
function skewed(random: SeededRandom): number {
  return Math.exp(3 * (random.fraction() + random.fraction() + random.fraction()));
}

/** Whole numbers from 1 to their limits, in skewed proportions, that add up to `total`. */
function divide(total: number, limits: readonly number[], random: SeededRandom): number[] {
  const parts = limits.map((limit) => ({ limit, weight: skewed(random), bytes: 1 }));
  for (let left = Math.round(total) - parts.length; left > 0; ) {
    const open = parts.filter(({ bytes, limit }) => bytes < limit);
    if (open.length === 0) throw new RangeError("the files are too small for that traffic");
    const perWeight = left / open.reduce((sum, { weight }) => sum + weight, 0);
    for (const part of open) {
      const more = Math.min(Math.ceil(part.weight * perWeight), part.limit - part.bytes, left);
      part.bytes += more;
      left -= more;
    }
  }
  return parts.map(({ bytes }) => bytes);
}

function sessionsOf(shape: SyntheticShape, random: SeededRandom): Session[] {
  const sizes = divide(shape.sizesMB * MB, Array(shape.files - shape.newFiles).fill(MAX_SIZE), random);
  const reads = divide(shape.readMB * MB, sizes, random);
  const inPlaceBytes = Math.round(shape.writeMB * MB * IN_PLACE_SHARE);
  const edits = divide(inPlaceBytes, sizes.slice(0, shape.newFiles / 2), random);
  const made = divide(shape.writeMB * MB - inPlaceBytes, Array(shape.newFiles).fill(MAX_SIZE), random);
  return [
    ...sizes.map((size, index) => ({ size, readBytes: reads[index] ?? 0, writeBytes: edits[index] ?? 0 })),
    ...made.map((writeBytes) => ({ readBytes: 0, writeBytes })),
  ];
}

function callsOf({ size, readBytes, writeBytes }: Session, path: string, handle: number): Call[] {
  const calls: Call[] = [
    size === undefined
      ? { op: "open", path, handle, write: true, create: "new" }
      : { op: "open", path, handle, write: writeBytes > 0, size },
  ];
  for (const [op, bytes] of [
    ["read", readBytes],
    ["write", writeBytes],
  ] as const) {
    for (let offset = 0; offset < bytes; offset += CALL_BYTES)
      calls.push({ op, handle, offset, length: Math.min(CALL_BYTES, bytes - offset) });
  }
  return [...calls, { op: "close", handle }];
}

/** A third of the applications do all the writing. Each has some work, and a few have most of it. */
function assign(sessions: readonly Session[], applications: number, random: SeededRandom): Session[][] {
  const work = Array.from({ length: applications }, (): Session[] => []);
  const writers = Math.ceil(applications / 3);
  const shuffled = sessions.map((session) => ({ session, order: random.fraction() })).sort((a, b) => a.order - b.order);
  for (const { session } of shuffled) {
    const group = session.writeBytes > 0 ? work.slice(0, writers) : work.slice(writers);
    const busy = group[Math.floor(random.fraction() * random.fraction() * group.length)];
    (group.find((list) => list.length === 0) ?? busy)?.push(session);
  }
  return work;
}

export function synthesise(name: SyntheticName): string {
  const shape: SyntheticShape = SYNTHETIC_TRACES[name];
  const random = new SeededRandom(shape.seed);
  const timed: { call: Call; process: string; atMs: number }[] = [];
  let handle = 0;
  for (const [application, sessions] of assign(sessionsOf(shape, random), shape.applications, random).entries()) {
    const process = `app${application + 1}`;
    const bursts = Math.ceil(sessions.length / SESSIONS_PER_BURST);
    const starts = Array.from({ length: bursts }, () => random.fraction() * shape.seconds * 1000).sort((a, b) => a - b);
    let atMs = 0;
    for (const [index, session] of sessions.entries()) {
      atMs = Math.max(atMs, starts[Math.floor(index / SESSIONS_PER_BURST)] ?? 0) + 20 * random.fraction();
      const path = `${process}/folder${Math.floor(index / FILES_PER_FOLDER)}/file${index}`;
      for (const call of callsOf(session, path, ++handle)) timed.push({ call, process, atMs: ++atMs });
    }
  }
  timed.sort((a, b) => a.atMs - b.atMs);
  const firstMs = timed[0]?.atMs ?? 0;
  const stretch = (shape.seconds * 1000) / ((timed.at(-1)?.atMs ?? 0) - firstMs);
  const lines = timed.map(({ call, process, atMs }) =>
    callLine({ timeMs: Math.round((atMs - firstMs) * stretch), process, ...call }),
  );
  return (
    headerLine(`Synthetic, from seed ${shape.seed}: it has the totals of the MFS paper's ${name} trace`) +
    lines.join("")
  );
}
