import { crc32 } from "node:zlib";
import fc from "fast-check";
import { expect, test } from "vitest";
import { sleep } from "../../platform/clock.js";
import { type SimulatedHost, Simulation } from "../../platform/simulated/simulation.js";
import { BlobFiles } from "../contents/blob-files.js";
import { Store } from "./store.js";

const step = fc.record({
  key: fc.constantFrom("a", "b", "c", "d"),
  deletes: fc.boolean(),
  vouches: fc.boolean(),
  checkpoint: fc.constantFrom("none", "none", "none", "begun", "finished", "synced", "synced"),
  pauseMs: fc.nat(1),
});
const life = fc.record({ steps: fc.array(step, { maxLength: 12 }), end: fc.constantFrom("kill", "power") });

async function open(host: SimulatedHost) {
  const platform = host.boot();
  const files = new BlobFiles(platform.disk, "/cache/files");
  const store = new Store(platform, "/cache", files);
  await store.checkpoint();
  return { store, files };
}

function rowsOf(store: Store): Record<string, string> {
  return Object.fromEntries([...store.rows("t")].map(([key, value]) => [key, value.toString()]));
}

test("a kill loses no commit, and a power loss leaves a whole state no older than the last sync or checkpoint", async () => {
  const property = fc.asyncProperty(fc.nat(), fc.array(life, { minLength: 1, maxLength: 4 }), (seed, lives) => {
    const simulation = new Simulation(seed);
    const host = simulation.host("10.0.0.1");
    const run = async () => {
      let { store, files } = await open(host);
      let blob = 0;
      for (const { steps, end } of lives) {
        let state = rowsOf(store);
        let allowed = [state];
        for (const { key, deletes, vouches, checkpoint, pauseMs } of steps) {
          // Each value names a blob that holds the same bytes. Every transaction changes two rows.
          const value = Buffer.from(String(++blob));
          files.write(blob, value, 0);
          store.witness([blob, 0, value.length, crc32(value)]);
          store.set("t", key, deletes ? null : value, vouches && !deletes && !(key in state));
          store.set("t", "last", value);
          const old = Number(state[key]);
          if (old) store.abandon(old, () => files.remove(old));
          expect(store.commit()).toBe(true);
          state = { ...state, [key]: String(blob), last: String(blob) };
          if (deletes) delete state[key];
          allowed.push(state);
          if (checkpoint === "begun") store.checkpointSoon();
          if (checkpoint === "finished") allowed = await store.checkpoint().then(() => [state]);
          if (checkpoint === "synced") allowed = await store.sync().then(() => [state]);
          if (pauseMs > 0) await sleep(simulation.clock, pauseMs);
          expect(rowsOf(store)).toEqual(state);
        }
        if (end === "kill") host.kill();
        else host.powerOff();
        ({ store, files } = await open(host));
        expect(end === "kill" ? [state] : allowed).toContainEqual(rowsOf(store));
        for (const value of Object.values(rowsOf(store)))
          expect(files.holds([Number(value), 0, value.length, crc32(value)])).toBe(true);
      }
    };
    return simulation.clock.run(run());
  });
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

test.each(["a checkpoint", "a checkpoint that has only begun", "the same epoch"])(
  "a row that is deleted, inserted and deleted again stays gone, with %s between the first two",
  async (between) => {
    const simulation = new Simulation(1);
    const host = simulation.host("10.0.0.1");
    const run = async () => {
      const { store } = await open(host);
      store.set("t", "a", Buffer.from("old"), true);
      await store.checkpoint();
      store.set("t", "a", null);
      if (between === "a checkpoint") await store.checkpoint();
      else if (between !== "the same epoch") await Promise.resolve(store.checkpointSoon());
      store.set("t", "a", Buffer.from("new"), true);
      store.set("t", "a", null);
      expect(store.get("t", "a")).toBeUndefined();
      await store.checkpoint();
      host.powerOff();
      expect(rowsOf((await open(host)).store)).toEqual({});
    };
    await simulation.clock.run(run());
  },
);

test("a commit that a full disk refuses is made by the next one", async () => {
  const simulation = new Simulation(1);
  const host = simulation.host("10.0.0.1");
  const { store } = await simulation.clock.run(open(host));
  const { capacityBytes } = host.disk;
  host.disk.capacityBytes = 0;
  store.set("t", "a", Buffer.from("kept"));
  expect(store.commit()).toBe(false);
  host.disk.capacityBytes = capacityBytes;
  expect(store.commit()).toBe(true);
  host.kill();
  expect(rowsOf((await simulation.clock.run(open(host))).store)).toEqual({ a: "kept" });
});

test.each(["kill", "power"])(
  "abandoned blobs leave a disk that has no room for a checkpoint, safely (%s)",
  async (end) => {
    for (let seed = 1; seed <= 10; seed++) {
      const simulation = new Simulation(seed);
      const host = simulation.host("10.0.0.1");
      const run = async () => {
        const { store, files } = await open(host);
        const data = Buffer.alloc(10_000, 1);
        files.write(1, data, 0);
        store.witness([1, 0, data.length, crc32(data)]);
        store.set("t", "blob", Buffer.from("1"));
        store.commit();
        store.set("t", "blob", null);
        store.abandon(1, () => files.remove(1));
        store.set("t", "later", Buffer.from("kept"));
        store.commit();
        const { capacityBytes } = host.disk;
        host.disk.capacityBytes = 0;
        await expect(store.checkpoint()).rejects.toMatchObject({ code: "ENOSPC" });
        expect([...files.list()].flat()).toEqual([]);
        host.disk.capacityBytes = capacityBytes;
        if (end === "kill") host.kill();
        else host.powerOff();
        expect(rowsOf((await open(host)).store)).toEqual({ later: "kept" });
      };
      await simulation.clock.run(run());
    }
  },
);

test("joined values are the rows' values, whatever part of them is in the database", async () => {
  const simulation = new Simulation(1);
  const run = async () => {
    const { store } = await open(simulation.host("10.0.0.1"));
    const key = (index) => String(index).padStart(4, "0");
    for (let index = 2; index < 2500; index++) store.set("t", key(index), Buffer.from(`${index},`));
    store.set("u", "other", Buffer.from("no"));
    await store.checkpoint();
    for (const index of [0, 7, 1001, 3000]) store.set("t", key(index), Buffer.from("new,"));
    for (const index of [2, 8, 2499]) store.set("t", key(index), null);
    expect(Buffer.concat([...store.joinedValues("t")])).toEqual(Buffer.concat([...store.rows("t")].map(([, v]) => v)));
  };
  await simulation.clock.run(run(), 60_000);
});
