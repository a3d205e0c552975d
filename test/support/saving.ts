/** Programs that save again and again. */
import type { Laptop, World } from "../../src/lab/world.js";
import { noise } from "./scenario.js";

export const SAVES = {
  "by rename": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.writeFile(`${path}.${data.readUInt32LE()}`, data);
    await files.rename(`${path}.${data.readUInt32LE()}`, path);
  },
  "under one temporary name": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.writeFile(`${path}.tmp`, data);
    await files.rename(`${path}.tmp`, path);
  },
  "as Vim does": async ({ files }: Laptop, path: string, data: Buffer) => {
    await files.rename(path, `${path}~`);
    await files.writeFile(path, data);
    await files.unlink(`${path}~`);
  },
};

/** Repeats `step` with a rising number. */
export function repeat(world: World, gapMs: number, step: (count: number) => Promise<unknown>) {
  const run = { done: 0, isStopped: false };
  const ended = (async () => {
    for (; !run.isStopped; await world.wait(gapMs)) await step(run.done + 1).then(() => run.done++);
  })();
  const stop = () => {
    run.isStopped = true;
    return ended;
  };
  return Object.assign(run, { stop });
}

/** Contents that begin with their number. */
export function version(count: number, bytes: number): Buffer {
  const data = noise(bytes, count);
  data.writeUInt32LE(count);
  return data;
}
