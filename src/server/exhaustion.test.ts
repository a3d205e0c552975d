import { describe, expect, it } from "vitest";
import { chunksOf, DATA, scenario } from "../../test/server/harness.js";
import { outcome } from "../../test/support/scenario.js";
import { HOLE_HASH, ListDigest } from "../chunks/index.js";
import { numberKey } from "../platform/database.js";
import { ROOT_ID, ROOT_VOLUME } from "../protocol/ids.js";
import { MAX_UNFINISHED } from "./contents/unfinished.js";
import { Ledger } from "./ledger/ledger.js";
import { DatabaseMetaStore } from "./stores/database-meta-store.js";
import { LAST_LIST, ONLY, STATE, UPLOADS, VERSIONS } from "./tables.js";
import { stateOf } from "./updates/tree.js";

const GB = 2 ** 30;

async function setQuota(world, bytes) {
  const admin = await world.invite(`admin${bytes}`, await world.server.invite("admin", { admin: true }));
  await (await admin.connect()).call("setQuota", { bytes });
}

/** Writes rows that would take long to come about. */
async function pretend(world, device, write) {
  await world.server.close();
  const meta = await DatabaseMetaStore.open(world.host.boot().openDatabase(`${DATA}/meta.db`));
  await new Ledger(meta).write(write);
  await meta.close();
  await world.start();
  await device.connect();
}

/** An upload of whole gigabytes of holes, which count as data does. */
function upload(device, gigabytes) {
  const create = device.create(ROOT_ID, `file${device.counter}`);
  const digest = new ListDigest();
  digest.add(Array(gigabytes).fill({ hash: HOLE_HASH, size: GB }));
  const store = device.store(create, "", [0], { size: gigabytes * GB, digest: digest.finish(), inline: undefined });
  const send = (offset, pieces) => outcome(device.call("put", { node: create.id, version: store.id, offset, pieces }));
  return {
    id: create.id,
    send,
    put: (from = 0, to = gigabytes) => send(from * GB, Array(to - from).fill({ hole: true, size: GB })),
    held: async () => (await device.call("uploaded", { version: store.id })).ranges.length > 0,
    commit: async () => (await device.outcomes(create, store))[1],
  };
}

describe("uploads that are not committed", () => {
  it(
    "stop at twice the quota, across a restart, and go on when one is committed",
    scenario(async ({ world, a, b }) => {
      await setQuota(world, 10 * GB);
      const [first, second, third] = [upload(a, 10), upload(a, 10), upload(a, 10)];
      expect([await first.put(), await second.put(), await third.put(0, 1)]).toEqual(["ok", "ok", "ok"]);
      await world.server.close();
      await world.start();
      await Promise.all([a.connect(), b.connect()]);
      const packBytes = world.packBytes();
      expect(await third.send(GB, chunksOf(world.random.bytes(50_000)))).toBe("EDQUOT");
      expect([world.packBytes(), await upload(b, 10).put()]).toEqual([packBytes, "ok"]);
      expect([await first.commit(), await third.put(1)]).toEqual(["done", "ok"]);
    }),
  );

  it(
    "give way at the limit if they are idle or below the floor, and not before",
    scenario(async ({ world, a }) => {
      await setQuota(world, 10 * GB);
      const [idle, wanted, next, last] = Array.from({ length: 4 }, () => upload(a, 10));
      await idle.put();
      await world.idle(11, [a]);
      await wanted.put();
      expect(await idle.held()).toBe(true);
      await world.idle(11, [a]);
      await wanted.held();
      expect([await next.put(), await idle.held(), await wanted.held()]).toEqual(["ok", false, true]);
      expect(await last.put()).toBe("EDQUOT");
      await a.renew({ floor: next.id });
      expect([await last.put(), await next.commit()]).toEqual(["ok", "done"]);
    }),
  );

  it(
    "are limited in number without a quota too",
    scenario(async ({ world, a }) => {
      await pretend(world, a, async (transaction) => {
        for (let list = 1; list < MAX_UNFINISHED; list++) {
          const version = a.nextId();
          transaction.put(VERSIONS, numberKey(version), { change: 0, files: [version], list, size: 0, holders: 0 });
          transaction.put(UPLOADS, numberKey(version), true);
          transaction.put(LAST_LIST, ONLY, list);
        }
      });
      const [last, extra] = [upload(a, 100), upload(a, 1)];
      expect([await last.put(0, 1), await extra.put(), await last.put(1)]).toEqual(["ok", "EDQUOT", "ok"]);
      expect([await last.commit(), await extra.put()]).toEqual(["done", "ok"]);
    }),
  );
});

it(
  "names stop at their limit, and nothing that depends on a refused one is lost",
  scenario(async ({ world, a }) => {
    await setQuota(world, 4 * 512);
    await pretend(world, a, async (transaction) => {
      const state = await stateOf(transaction, ROOT_VOLUME);
      transaction.put(STATE, numberKey(ROOT_VOLUME), { ...state, names: 100_000 - 3 });
    });
    const large = await a.write(ROOT_ID, "large", "");
    await a.commit([a.update("setattr", { node: large.id, xattr: { name: "user.x", value: Buffer.alloc(2 * 512) } })]);
    const file = await a.write(ROOT_ID, "file", "");
    const link = (name) => a.update("link", { node: file.id, directory: ROOT_ID, name });
    const fitting = [a.mkdir(ROOT_ID, "a"), link("b"), a.create(ROOT_ID, "c")];
    expect(await a.outcomes(...fitting, link("d"))).toEqual(["done", "done", "done", "EDQUOT"]);

    const directory = a.mkdir(ROOT_ID, "late");
    const late = [
      directory,
      a.update("setattr", { node: directory.id, permissions: 0o700 }),
      a.create(directory.id, "x"),
    ];
    expect(await a.outcomes(...late)).toEqual(["EDQUOT", "EACCES", "ESTALE"]);
    expect(await a.outcomes(a.store(file, "grown", [file.version]), a.remove(large))).toEqual(["done", "done"]);
    expect(await a.outcomes(...late)).toEqual(["done", "done", "done"]);
  }),
);
