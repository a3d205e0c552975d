import { describe, expect, it, vi } from "vitest";
import { type ChunkRef, MAX_CHUNK_BYTES, totalSize } from "../../chunks/index.js";
import { Simulation } from "../../platform/simulated/simulation.js";
import { Store } from "../store/store.js";
import { BlobFiles } from "./blob-files.js";
import { ChunkIndex } from "./chunk-index.js";
import { Matcher } from "./matcher.js";

async function indexed(seed: number) {
  const simulation = new Simulation(seed);
  const { clock, random } = simulation;
  const platform = simulation.host("10.0.0.1").boot();
  const store = new Store(platform, "/cache", new BlobFiles(platform.disk, "/cache/files"));
  const checkpoint = () => clock.run(store.checkpoint());
  await checkpoint();
  const index = new ChunkIndex(store, clock);
  const versions = new Map<number, Map<number, ChunkRef>>();
  const chunksOf = (count: number) =>
    Array.from({ length: count }, () => ({ hash: random.bytes(32), size: 6144 + random.below(20_000) }));
  const inRuns = (chunks: ChunkRef[], count: number, each: (offset: number, run: ChunkRef[]) => void) => {
    for (let at = 0; at < chunks.length; at += count)
      each(totalSize(chunks.slice(0, at)), chunks.slice(at, at + count));
  };
  const add = (version: number, chunks: ChunkRef[], runChunks: number) => {
    versions.set(version, new Map());
    inRuns(chunks, 1, (offset, [chunk]) => versions.get(version).set(offset, chunk));
    inRuns(chunks, runChunks, (offset, run) =>
      index.add({ node: 1, version, size: totalSize(chunks) }, offset, run, true),
    );
  };
  /** The chunks that are not found by their landmarks. What is found must be there. */
  const missed = (chunks: ChunkRef[]) => {
    const matcher = new Matcher(index, totalSize(chunks));
    const rest: ChunkRef[] = [];
    inRuns(chunks, 24, (offset, run) => {
      const matches = matcher.match(offset, run, true);
      for (const chunk of run) {
        const place = matches(chunk);
        if (place) expect(versions.get(place[1]).get(place[2])).toEqual(chunk);
        else rest.push(chunk);
      }
    });
    return rest;
  };
  return { random, store, index, checkpoint, chunksOf, add, missed };
}

describe.each([1, 2, 3, 4, 5, 6])("with seed %i", (seed) => {
  it("finds every chunk that scattered edits have left", async () => {
    const { random, checkpoint, chunksOf, add, missed } = await indexed(seed);
    const old = chunksOf(1500);
    add(7, old, random.pick([2, 60, 240]));
    if (seed % 2) await checkpoint();
    const edited = [...old];
    edited.splice(0, 1, ...chunksOf(2));
    for (let edit = 0; edit < 100; edit++)
      edited.splice(random.below(edited.length), random.below(10), ...chunksOf(random.below(10)));
    expect(missed(edited)).toEqual(edited.filter((chunk) => !old.includes(chunk)));
  });

  it("finds nearly all of long stretches from other files, in any order", async () => {
    const { chunksOf, add, missed } = await indexed(seed);
    const [a, b] = [chunksOf(2000), chunksOf(2000)];
    add(7, a, 60);
    add(8, b, 2);
    const stretches = [b.slice(1500), a.slice(1700), b.slice(100, 400), a.slice(500, 900)];
    expect(missed(stretches.flat()).length).toBeLessThan(24 * stretches.length);
  });
});

it("finds a small file by any of its chunks, and a stretch of one byte anywhere", async () => {
  const { chunksOf, add, missed } = await indexed(1);
  const [small, filler] = [chunksOf(40), chunksOf(200)];
  const zeros = { hash: Buffer.alloc(32, 1), size: MAX_CHUNK_BYTES };
  add(7, small, 2);
  add(8, [...chunksOf(200), zeros, ...chunksOf(200)], 60);
  for (const chunk of small) expect(missed([chunk])).toEqual([]);
  expect(missed([...filler, zeros, ...filler])).toEqual([...filler, ...filler]);
});

it("returns to the latest version after a chunk that only an older one has", async () => {
  const { index, chunksOf, add } = await indexed(1);
  const old = chunksOf(600);
  add(7, old, 60);
  add(8, old.with(0, chunksOf(1)[0]), 60);
  const versions = old.map(new Matcher(index, totalSize(old)).match(0, old, true)).map(([, version]) => version);
  expect(versions).toEqual([7, ...Array(599).fill(8)]);
});

it("stores and looks up few of a large file's chunks, and forgets them all", async () => {
  const { store, index, chunksOf, add, missed } = await indexed(1);
  add(7, chunksOf(1900), 60);
  expect([...store.rows("chunks")].length).toBeLessThan(1900 / 4);
  const find = vi.spyOn(index, "find");
  expect(missed(chunksOf(1900))).toHaveLength(1900);
  expect(find.mock.calls.length).toBeLessThan(1900 / 4);
  index.forget(7);
  expect([...store.rows("chunks")]).toEqual([]);
});
