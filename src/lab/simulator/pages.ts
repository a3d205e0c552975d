import { codeOf } from "../../protocol/errors.js";
import { KB, MB } from "../workloads/contents.js";
import type { Laptop } from "../world.js";
import { fingerprint } from "./model.js";
import { type Trial, Violation } from "./trial.js";
import { Weather } from "./weather.js";

const PATH = "model";
const COPY = "copy";
const LINKS = ["1024KB/s,20ms", "8MB/s,2ms", "4MB/s,300ms", "64MB/s,1ms"];
const SLOW_LINKS = ["256KB/s,100ms", "1024KB/s,20ms"];

/**
 * One file of several megabytes, under every fault. Its writer changes it in place, so that versions build on each other, or
 * slowly writes it anew, so that they build on a head start. If a colleague made it, they first build on a backfill, or on a copy. Both read
 * here and there, and a reader that has had it all brings its copy up to date. Promises 2 and 3: a descriptor reads one version, and the last that was closed is kept.
 */
export async function pages(trial: Trial): Promise<void> {
  const { world, random } = trial;
  const isInherited = trial.chance(0.5);
  const maker = await world.laptop("maker", random.pick(LINKS));
  let data = trial.version(random.bytes(3 * MB + random.below(4 * MB)));
  await maker.files.writeFile(PATH, data);
  await maker.files.sync();
  const writer = isInherited ? await world.laptop("writer", random.pick(SLOW_LINKS)) : maker;
  const isCramped = trial.chance(0.3);
  const reader = await world.laptop("reader", random.pick(LINKS), isCramped ? { cacheBytes: 4 * MB } : {});
  if (!isCramped) await (trial.chance(0.5) ? reader.files.pin(PATH) : reader.files.readFile(PATH));
  const weather = new Weather(trial, [writer, reader]);
  let isWriting = true;

  const write = async (): Promise<void> => {
    for (let left = trial.steps(8); left > 0; left--) {
      if (isInherited && trial.chance(0.3)) await unlessOffline(trial, "a copy", () => replaceByCopy(trial, writer));
      await unlessOffline(trial, "an edit", async () => {
        data = await (trial.chance(0.25) ? record(trial, writer) : edit(trial, writer, data));
      });
      if (trial.chance(isInherited ? 0.3 : 0.1)) await restart(trial, writer);
      if (isInherited && trial.chance(0.3)) await unlessOffline(trial, "a look", () => look(trial, writer));
      await (trial.chance(0.5) ? trial.pause() : world.wait(random.below(3000)));
    }
    isWriting = false;
  };
  const read = async (): Promise<void> => {
    while (isWriting) {
      await unlessOffline(trial, "a look", () => look(trial, reader));
      if (trial.chance(0.1)) await restart(trial, reader);
      await world.wait(random.below(4000));
    }
  };
  await Promise.all([write(), read()]);
  await weather.clear();

  const found = await trial.converge([writer, reader]);
  if (found.size !== 1 || !found.get(PATH)?.includes(` ${fingerprint(data)} `))
    throw new Violation(`${fingerprint(data)} was closed last, and the server has ${[...found].join("; ")}`);
}

async function unlessOffline(trial: Trial, what: string, work: () => Promise<void>): Promise<void> {
  await trial.withoutHanging(what, work()).catch((error: unknown) => {
    if (codeOf(error) !== "EHOSTDOWN") throw error;
    trial.note(`  ${what} finds no server`);
  });
}

async function restart(trial: Trial, laptop: Laptop): Promise<void> {
  const how = trial.random.pick(["kill", "close", "power"] as const);
  trial.note(`* ${how} ${laptop.name}`);
  if (how === "power") await laptop.client.fs.fsync();
  await laptop.restart(how);
}

async function replaceByCopy(trial: Trial, { files }: Laptop): Promise<void> {
  trial.note("replace it by a copy");
  try {
    await files.copyFile(PATH, COPY);
  } catch (error) {
    await files.rm(COPY, { force: true });
    throw error;
  }
  await files.rename(COPY, PATH);
}

/** Cuts the file short or extends it, which may leave a hole, and then writes a few pages. */
async function edit(trial: Trial, writer: Laptop, old: Buffer): Promise<Buffer> {
  const { random } = trial;
  const growth = random.pick([0, 0, 0, 100, 600 * KB, -100, -MB]);
  const data = Buffer.concat([old], trial.freeSize(Math.max(MB, old.length + growth)));
  const writes = Array.from({ length: random.pick([0, 1, 1, 3, 40]) }, (): [number, Buffer] => {
    const part = random.bytes(random.pick([1, 4 * KB, 4 * KB, 70 * KB]));
    return [trial.chance(0.2) ? data.length - part.length : random.below(data.length - part.length), part];
  });
  for (const [position, part] of writes) part.copy(data, position);
  trial.note(`edit ${fingerprint(old)} to ${fingerprint(trial.version(data))} in ${writes.length} places`);
  const file = await writer.files.open(PATH, "r+");
  try {
    await file.truncate(data.length);
    for (const [position, part] of writes) await file.write(part, position);
  } finally {
    await file.close();
  }
  return data;
}

/** Writes the file from start to end with pauses, and now and then goes back to change some bytes or to cut it short. */
async function record(trial: Trial, writer: Laptop): Promise<Buffer> {
  const { world, random } = trial;
  const data = Buffer.alloc(trial.freeSize(2 * MB + random.below(2 * MB)));
  const steps: (readonly [position: number, part?: Buffer])[] = [];
  for (let end = 0; end < data.length; ) {
    const isAppend = end === 0 || trial.chance(0.85);
    const position = isAppend ? end : random.below(end);
    const length = Math.min(data.length - position, isAppend ? 300 * KB : random.pick([1, 4 * KB, 70 * KB]));
    const part = isAppend || trial.chance(0.8) ? random.bytes(length) : undefined;
    if (part) part.copy(data, position);
    else data.fill(0, position);
    // A cut may leave a hole before the next write.
    end = part ? Math.max(end, position + length) : random.pick([position, end]);
    steps.push([position, part]);
  }
  trial.note(`record ${fingerprint(trial.version(data))} in ${steps.length} steps`);
  const file = await writer.files.open(PATH, "w");
  try {
    for (const [position, part] of steps) {
      await (part ? file.write(part, position) : file.truncate(position));
      await world.wait(random.pick([0, 50, 400]));
    }
  } finally {
    await file.close();
  }
  return data;
}

async function look(trial: Trial, reader: Laptop): Promise<void> {
  const { random } = trial;
  const file = await reader.files.open(PATH);
  try {
    const { size } = await file.stat();
    const buffer = Buffer.alloc(random.pick([4 * KB, 128 * KB]));
    const [step, spread] = [random.pick([1, 1, -1, 3, -5]) * buffer.length, random.pick([0, 0, 100 * KB, size])];
    trial.note(`look at ${size} bytes, ${buffer.length} at a time, in steps of ${step} and up to ${spread} more`);
    for (let left = random.below(40), at = random.below(size); left > 0; left--) {
      const count = await file.read(buffer, at);
      if (count !== Math.min(buffer.length, size - at)) throw new Violation(`a read at ${at} gave ${count} bytes`);
      trial.checkPart(size, at, buffer.subarray(0, count));
      at = (size + at + step + random.below(spread + 1)) % size;
    }
    await trial.world.wait(random.pick([0, 1000]));
  } finally {
    await file.close();
  }
}
