import { describe, expect, test } from "vitest";
import { KB, MB, noise, prose } from "../lab/workloads/contents.js";
import { Deflater, dataBytes, unpackChunk, withContents } from "./index.js";
import { listChunks } from "./tasks.js";

const chunksOf = (data) => withContents(listChunks(data, true), data);
const text = prose(200 * KB, 1);

/** Packs `count` parts at once, and says what became of each. */
async function fates(count, { estimate, known = estimate, queued = 0, threads = 1, data = text }) {
  const deflater = new Deflater({ threads, run: async (task, input) => task.run(input) });
  const outlet = () => ({
    bandwidthBytesPerSecond: estimate * MB,
    deliveredBytesPerSecond: known * MB,
    queuedBytes: [0, queued],
  });
  const parts = await Promise.all(Array.from({ length: count }, () => deflater.pack(chunksOf(data), outlet)));
  return parts.map((part) => {
    expect(Buffer.concat(part.map(unpackChunk)).equals(data)).toBe(true);
    if (dataBytes(part) < data.length) return "deflated";
    return part.some((chunk) => chunk.deferred) ? "deferred" : "plain";
  });
}

describe("the deflater", () => {
  test("keeps a slow link waiting", async () => {
    expect(await fates(3, { estimate: 1 })).toEqual(["deflated", "deflated", "deflated"]);
  });

  test("works for a faster one only as far as that stays busy", async () => {
    expect(await fates(3, { estimate: 24 })).toEqual(["deflated", "deferred", "deferred"]);
    expect(await fates(3, { estimate: 24, queued: 150 * KB })).toEqual(["deflated", "deflated", "deferred"]);
  });

  test("stands aside for a link that outruns its threads, but not for a burst", async () => {
    expect(await fates(1, { estimate: 110, queued: 10 * MB })).toEqual(["deferred"]);
    expect(await fates(1, { estimate: 110, queued: 10 * MB, threads: 4 })).toEqual(["deflated"]);
    expect(await fates(1, { estimate: 110, known: 12, queued: 10 * MB })).toEqual(["deflated"]);
  });

  test("defers neither a little text nor what would not shrink", async () => {
    expect(await fates(1, { estimate: 110, data: text.subarray(0, 20 * KB) })).toEqual(["deflated"]);
    expect(await fates(1, { estimate: 110, data: noise(200 * KB) })).toEqual(["plain"]);
  });
});
