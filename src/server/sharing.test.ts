import { describe, expect, it } from "vitest";
import { scenario } from "../../test/server/harness.js";
import { CLEAN, UNTIL_CLEARED } from "../protocol/grants.js";
import { ROOT_ID } from "../protocol/ids.js";
import { LEASE_MS, PATIENCE_MS } from "../protocol/limits.js";

const unsentMark = ({ node, id, size, mtimeNs, timeNs }) => ({
  node,
  upTo: id,
  unsent: { version: id, size, mtimeNs, ctimeNs: timeNs },
});

/** `writer` has a store in its log, tells of it when asked, and commits it when its contents are pulled. */
function holdStore(writer, file, contents) {
  const store = writer.store(file, contents, [file.version]);
  writer.answers.recall = ({ nodes }) => {
    return {
      invalidations: writer.invalidations,
      marks: nodes.includes(file.id) ? [unsentMark(store)] : [],
      locks: [],
    };
  };
  writer.answers.pull = async (request) => {
    if (request.contents) await writer.commit([store]);
    return { invalidations: writer.invalidations, marks: request.contents ? [] : [unsentMark(store)] };
  };
  return store;
}

describe("fresh reads", () => {
  it(
    "recall a sole holder, pass on the size, and pull the contents",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      const store = holdStore(a, file, "much newer");
      expect(await b.grant(file.id)).toMatchObject({ promise: "shared", node: { size: 3 }, unsent: { size: 10 } });
      expect([a.asked("recall"), a.asked("pull")]).toEqual([[file.id], []]);
      const { grant, serial } = await b.fetch(file.id);
      expect([grant.node.version, grant.promise, grant.unsent, serial]).toEqual([store.id, "shared", undefined, 1]);
    }),
  );

  it(
    "pull a directory, then recall all of its files in one call",
    scenario(async ({ a, b }) => {
      const d = await a.makeDirectory(ROOT_ID, "d");
      const creates = Array.from({ length: 200 }, (_, index) => a.create(d.id, `f${index}`));
      a.answers.recall = ({ nodes }) => ({
        invalidations: a.invalidations,
        marks: nodes[0] === d.id ? [{ node: d.id, upTo: UNTIL_CLEARED }] : [],
        locks: [],
      });
      a.answers.pull = () => a.commit(creates).then(() => ({ invalidations: a.invalidations, marks: [] }));
      const [listing] = await Promise.all([b.list(d.id), b.list(d.id)]);
      expect(listing.nodes.filter((grant) => grant.promise === "shared")).toHaveLength(200);
      expect(a.received.map(([method, { nodes }]) => [method, nodes.length])).toEqual([
        ["recall", 1],
        ["pull", 1],
        ["recall", 200],
      ]);
    }),
  );

  it(
    "are not starved by a busy writer",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      await a.invalidate([{ node: file.id, upTo: a.nextId() }]);
      a.answers.pull = () => ({ invalidations: a.invalidations, marks: [{ node: file.id, upTo: a.nextId() }] });
      expect((await b.fetch(file.id)).grant.promise).toBeUndefined();
      expect(a.asked("pull")).toHaveLength(1);
    }),
  );

  it(
    "ignore a mark that is committed or cleared",
    scenario(async ({ a, b }) => {
      const [f, g] = [await a.write(ROOT_ID, "f", "1"), await a.write(ROOT_ID, "g", "2")];
      await a.invalidate([
        { node: f.id, upTo: f.version },
        { node: g.id, upTo: UNTIL_CLEARED },
      ]);
      await a.invalidate([{ node: g.id, upTo: CLEAN }]);
      expect([await b.tree(), a.asked("pull")]).toEqual([{ f: "1", g: "2" }, []]);
    }),
  );

  it(
    "wait for a slow writer for as long as it is heard",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      holdStore(a, file, "new");
      const pull = a.answers.pull;
      a.answers.pull = (request) => world.sleep(20_000).then(() => pull(request));
      expect(await b.text(file.id)).toBe("new");
    }),
  );

  it(
    "wait once for a silent writer, and are called back when it returns",
    scenario(async ({ world, a, b }) => {
      const [file, other] = [await a.write(ROOT_ID, "f", "old"), await a.write(ROOT_ID, "g", "other")];
      holdStore(a, file, "new");
      a.host.interface.cut(true, true);
      const [{ grant }, firstMs] = await world.timed(() => b.fetch(file.id));
      const [, secondMs] = await world.timed(() => b.fetch(other.id));
      expect(grant).toMatchObject({ absentWriter: "a", promise: "shared", node: { version: file.version } });
      expect(firstMs).toBeLessThan(PATIENCE_MS + 100);
      expect(secondMs).toBeLessThan(100);
      a.host.interface.cut(false, false);
      await world.sleep(10_000);
      expect(b.asked("callback").sort()).toEqual([file.id, other.id]);
      expect(await b.text(file.id)).toBe("new");
    }),
  );

  it(
    "name a writer whose session has ended, until it catches up",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      await a.invalidate([unsentMark(a.store(file, "new"))]);
      await a.call("goodbye", { unsent: true });
      expect(await b.grant(file.id)).toEqual({ node: expect.anything(), absentWriter: "a", promise: "shared" });
      await a.connect();
      await world.sleep(100);
      expect([b.asked("callback"), (await b.grant(file.id)).absentWriter]).toEqual([[file.id], undefined]);
    }),
  );

  it(
    "hold a commit back until earlier invalidations have been handled",
    scenario(async ({ world, a, b }) => {
      const commit = a.commit([a.create(ROOT_ID, "f")], { invalidations: 2 });
      await world.sleep(500);
      expect(await b.tree()).toEqual({});
      await Promise.all([a.invalidate([]), commit]);
      expect(await b.tree()).toEqual({ f: "(none)" });
    }),
  );

  it(
    "under `strict` wait for the callbacks of an earlier mark",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      await b.grant(file.id);
      b.answers.callback = () => world.sleep(5000).then(() => ({}));
      const store = a.store(file, "new", [file.version]);
      const [, markMs] = await world.timed(() => a.invalidate([unsentMark(store)]));
      const [, commitMs] = await world.timed(() => a.commit([store], { strict: true }));
      expect(markMs).toBeLessThan(100);
      expect(commitMs).toBeGreaterThan(4900);
    }),
  );
});

describe("sharing status", () => {
  it(
    "passes to a file that replaces a shared one",
    scenario(async ({ world, a, b }) => {
      const old = await a.write(ROOT_ID, "f", "old");
      await b.grant(old.id);
      const draft = await a.write(ROOT_ID, "draft", "new");
      await a.commit([a.rename(draft, ROOT_ID, "f", { replaces: { node: old.id, seen: [old.version] } })]);
      await world.sleep(100);
      expect([a.asked("recall").at(-1), b.asked("callback")]).toEqual([draft.id, [old.id]]);
      expect((await a.grant(draft.id)).promise).toBe("shared");
    }),
  );

  it(
    "can be fixed for a tree, and lasts through a restart",
    scenario(async ({ world, a }) => {
      const d = await a.makeDirectory(ROOT_ID, "d");
      const e = await a.makeDirectory(d.id, "e");
      await a.commit(Array.from({ length: 600 }, (_, index) => a.create(e.id, `f${index}`)));
      expect(await a.call("share", { node: d.id, status: "shared", recursive: true })).toEqual({
        changed: 602,
        promise: "shared",
      });
      expect(a.asked("recall")).toHaveLength(602);
      world.host.powerOff();
      await world.start();
      const file = await (await a.connect()).write(e.id, "new", "x");
      expect((await a.grant(file.id)).promise).toBe("shared");
    }),
  );

  it(
    "makes the caller of `unshared` sole, and still recalls it for others",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      await b.grant(file.id);
      expect((await a.call("share", { node: file.id, status: "unshared", recursive: false })).promise).toBe("sole");
      await world.sleep(100);
      holdStore(a, file, "new");
      expect([b.asked("callback"), await b.text(file.id)]).toEqual([[file.id], "new"]);
    }),
  );
});

describe("locks", () => {
  const range = (start, end, write = true) => ({ space: "fcntl", start, end, write });
  const lock = (device, file, locks, how = "try") =>
    device.call("lock", { node: file.id, locks, how, invalidations: device.invalidations });

  it(
    "meet those that a sole holder took without a word, and bring its writes",
    scenario(async ({ a, b }) => {
      const file = await a.write(ROOT_ID, "f", "old");
      const store = holdStore(a, file, "new");
      const recall = a.answers.recall;
      a.answers.recall = (request) => ({ ...recall(request), locks: [[file.id, [range(0, 9)]]] });
      expect((await lock(b, file, [range(5, 20)])).collision).toEqual(range(0, 9));
      expect((await lock(b, file, [range(10, 20)], "test")).collision).toBeUndefined();
      expect((await lock(b, file, [{ ...range(0, 9), space: "flock" }])).grant.node.version).toBe(store.id);
      expect((await lock(a, file, [range(0, 20)])).collision).toBeUndefined();
    }),
  );

  it(
    "go to a waiter before their holder can take them again",
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "1");
      await lock(a, file, [range(0, 9)]);
      const waiting = lock(b, file, [range(0, 9)], "wait");
      await world.sleep(1000);
      const [, again] = await Promise.all([lock(a, file, []), lock(a, file, [range(0, 9)])]);
      expect([again.collision, (await waiting).collision]).toEqual([range(0, 9), undefined]);
    }),
  );

  it.each([true, false])("last until a silent holder's lease ends (known to the server: %s)", (isKnown) =>
    scenario(async ({ world, a, b }) => {
      const file = await a.write(ROOT_ID, "f", "1");
      if (isKnown) await lock(a, file, [range(0, 9)]);
      a.host.kill();
      const [, waitedMs] = await world.timed(async () => {
        while ((await lock(b, file, [range(0, 0, false)], "wait")).collision);
      });
      expect(Math.abs(waitedMs - LEASE_MS)).toBeLessThan(1500);
    })(),
  );
});
