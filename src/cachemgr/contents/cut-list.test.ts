import { expect, test } from "vitest";
import { hashChunk, splitChunks } from "../../chunks/index.js";
import type { WorkerPool } from "../../platform/platform.js";
import { SeededRandom } from "../../platform/simulated/seeded-random.js";
import { CutList } from "./cut-list.js";

const STEP = 200_000;
const workers: WorkerPool = { run: async (task, input) => task.run(input), close: async () => {} };

test("every chunk that is listed has the blob's present bytes, whatever was written during or after its cutting", async () => {
  const random = new SeededRandom(1);
  let listed = 0;
  for (let round = 0; round < 12; round++) {
    const blob = Buffer.from(random.bytes(8 * STEP));
    const cuts = new CutList();
    const boundaries = [0];
    const scribble = () => {
      const data = random.bytes(1 + random.below(round * 20_000 + 1));
      const at = random.below(blob.length - data.length);
      cuts.spoil(at, at + data.length);
      blob.set(data, at);
    };
    while (cuts.end + STEP <= blob.length) {
      await cuts.extend(STEP, async (start) => {
        const chunks = await splitChunks(workers, Buffer.from(blob.subarray(start, start + STEP)), false);
        for (const { size } of chunks) boundaries.push(boundaries.at(-1)! + size);
        if (random.below(3) === 0) scribble();
        return chunks;
      });
    }
    scribble();
    for (const start of boundaries) {
      let at = start;
      for (const { hash, size } of cuts.between(start, start + STEP)) {
        expect(hashChunk(blob.subarray(at, at + size)).equals(hash)).toBe(true);
        at += size;
        listed++;
      }
      expect(at).toBeLessThanOrEqual(start + STEP);
      expect(cuts.between(start + 1, start + STEP)).toEqual([]);
    }
  }
  expect(listed).toBeGreaterThan(1000);
});
