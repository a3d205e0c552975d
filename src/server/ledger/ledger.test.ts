import { expect, it } from "vitest";
import { numberKey } from "../../platform/database.js";
import { Simulation } from "../../platform/simulated/simulation.js";
import { DatabaseMetaStore } from "../stores/database-meta-store.js";
import { Ledger } from "./ledger.js";
import { EVERYTHING, groupRange } from "./view.js";

const TABLE = { tag: "x", cached: true, grouped: true };

function withLedger(body) {
  return () => {
    const simulation = new Simulation(1);
    const platform = simulation.host("10.0.0.1").boot();
    const run = async () => {
      platform.disk.makeDirectory("/data");
      const store = await DatabaseMetaStore.open(platform.openDatabase("/data/meta.db"));
      const flushed = [];
      const commit = store.commit.bind(store);
      store.commit = (writes) => commit(writes).then(() => void flushed.push(writes.length));
      await body(new Ledger(store), flushed, simulation.random);
    };
    return simulation.clock.run(run());
  };
}

it(
  "shares one flush among writers, leaves out those that throw, and shows nothing before it",
  withLedger(async (ledger, flushed) => {
    const writes = ["a", "b", "c"].map((key) =>
      ledger.write(async (transaction) => {
        transaction.put(TABLE, key, key);
        if (key === "b") throw new Error("refused");
      }),
    );
    const seen = ledger.read(async (view) => [[...flushed], await view.scan(TABLE, EVERYTHING, 10)]);
    expect((await Promise.allSettled(writes)).map(({ status }) => status)).toEqual([
      "fulfilled",
      "rejected",
      "fulfilled",
    ]);
    expect(await seen).toEqual([
      [2],
      [
        ["a", "a"],
        ["c", "c"],
      ],
    ]);
  }),
);

it(
  "remembers that a row is absent only until it is written",
  withLedger(async (ledger) => {
    const table = { tag: "y", remembersAbsence: true };
    const get = () => ledger.read((view) => view.get(table, "a"));
    for (const value of [1, 2]) {
      expect([await get(), await get()]).toEqual([undefined, undefined]);
      await ledger.write(async (transaction) => transaction.put(table, "a", value));
      expect(await get()).toBe(value);
      await ledger.write(async (transaction) => transaction.delete(table, "a"));
    }
  }),
);

it(
  "reads its own writes as a plain map would, through rollbacks",
  withLedger(async (ledger, _flushed, random) => {
    let model = new Map();
    for (let round = 0; round < 30; round++) {
      await ledger.write(async (transaction) => {
        let saved = [transaction.savepoint(), new Map(model)];
        for (let step = 0; step < 40; step++) {
          const group = random.below(3);
          const key = numberKey(group) + random.pick([..."abcdef"]);
          const action = random.below(10);
          if (action < 4) transaction.put(TABLE, key, model.set(key, step).get(key));
          else if (action < 8) transaction.delete(TABLE, key, model.delete(key));
          else if (action === 8) saved = [transaction.savepoint(), new Map(model)];
          else {
            transaction.rollBack(saved[0]);
            model = new Map(saved[1]);
          }
          const [range, limit] = [random.pick([groupRange(group, "b"), EVERYTHING]), 1 + random.below(5)];
          const rows = [...model].filter(([other]) => other >= range.from && other < range.to).sort();
          expect([await transaction.get(TABLE, key), await transaction.scan(TABLE, range, limit)]).toEqual([
            model.get(key),
            rows.slice(0, limit),
          ]);
        }
      });
    }
  }),
);
