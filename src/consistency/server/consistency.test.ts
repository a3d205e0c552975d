import { describe, expect, it } from "vitest";
import { VirtualClock } from "../../platform/simulated/virtual-clock.js";
import { UNTIL_CLEARED } from "../../protocol/grants.js";
import { LEASE_MS, SHARED_PROMISE_MS } from "../../protocol/limits.js";
import { CATCH_UP_LIMIT_MS } from "./arrivals.js";
import { BatchOrder, Consistency, changeLocks, Visit } from "./index.js";
import { ORDER_LIMIT_MS } from "./session.js";

const signal = new AbortController().signal;
const shown = (id) => ({ attributes: { id } });
const unsent = (version) => ({ version, size: 1, mtimeNs: 0n, ctimeNs: 0n });
const LOCK = { space: "flock", start: 0, end: 0, write: true };

/** Clients whose calls stay open until the test answers them. */
function setUp(limits = {}) {
  const clock = new VirtualClock();
  const consistency = new Consistency({
    clock,
    expected: [],
    withCommitted: async (_device, _marks, install) => install(() => false),
    ended: (_session, peer) => peer.close(),
    ...limits,
  });
  const join = async (device, caughtUp = true) => {
    const client = { calls: [], closed: false, invalidations: 0 };
    const session = consistency.open(
      { device, deviceName: `d${device}` },
      {
        call: (method, request) => ({
          reply: new Promise((answer, fail) => client.calls.push({ method, ...request, answer, fail })),
        }),
        silentForMs: () => 0,
        roundTripMs: () => 0,
        probe: () => {},
        close: () => Object.assign(client, { closed: true }),
      },
    );
    const show = async (id, contents = false) => {
      const visit = new Visit(consistency, session, signal, contents);
      while (visit.mustWait([id])) await visit.prepare([id]);
      return { ...visit.grant(shown(id)), serial: visit.serial() };
    };
    const mark = (...marks) =>
      consistency.invalidate(session, { number: ++client.invalidations, marks, caughtUp: true, strict: false });
    const commit = (id, update, isStore = false) =>
      consistency.committed(session, {
        updates: [{ id: update, isStore, nodes: [id] }],
        changed: new Set([id]),
        edited: new Set([id]),
        created: new Set(),
        replacements: [],
        nodes: [shown(id)],
        gone: [],
      });
    const answer = async (index, reply = {}) => {
      await clock.advance(1);
      client.calls.at(index).answer({ invalidations: client.invalidations, marks: [], locks: [], ...reply });
      await clock.advance(1);
    };
    const log = () => client.calls.map(({ method, nodes }) => `${method} ${nodes}`);
    if (caughtUp) await mark();
    return Object.assign(client, { session, show, mark, commit, answer, log });
  };
  const idle = async (ms, ...clients) => {
    for (let left = ms; left > 0; left -= 30_000) {
      for (const client of clients) consistency.heard(client.session);
      await clock.advance(Math.min(left, 30_000));
    }
  };
  return { clock, consistency, join, idle };
}

async function sharing(limits) {
  const world = setUp(limits);
  const [a, b] = [await world.join(1), await world.join(2)];
  await a.show(7);
  await Promise.all([b.show(7), a.answer(0)]);
  a.calls.length = 0;
  return { ...world, a, b };
}

describe("promises", () => {
  it("are shared while another device has lately used the node, even after a callback", async () => {
    const { a, b, idle } = await sharing();
    expect(a.commit(7, 1).nodes[0].promise).toBe("shared");
    await idle(SHARED_PROMISE_MS - 1000, a, b);
    expect([(await a.show(7)).promise, b.log()]).toEqual(["shared", ["callback 7"]]);
    await idle(2000, a, b);
    expect((await a.show(7)).promise).toBe("sole");
  });

  it.each([
    [false, "sole"],
    [true, "shared"],
  ])("pass on from a holder that gives a node up. If it has asked again (%s), they are %s", async (again, kind) => {
    const { clock, join } = setUp();
    const [a, b] = [await join(1), await join(2)];
    await a.show(7);
    const shownToB = b.show(7);
    await clock.advance(1);
    if (again) await a.show(7);
    await a.answer(0, { unused: [7] });
    expect((await shownToB).promise).toBe(kind);
    b.commit(7, 1);
    await clock.advance(1);
    expect(a.log()).toEqual(again ? ["recall 7", "callback 7"] : ["recall 7"]);
  });

  it("count a callback that was decided before them", async () => {
    const { a, b } = await sharing();
    a.commit(7, 1);
    expect([(await b.show(7)).serial, b.calls[0].serial]).toEqual([1, 1]);
  });

  it("are recalled as well as called back when another commits to a sole node", async () => {
    const { clock, join } = setUp();
    const [a, b] = [await join(1), await join(2)];
    await a.show(7);
    expect(b.commit(7, 1).nodes[0].promise).toBeUndefined();
    await clock.advance(1);
    expect(a.log()).toEqual(["recall 7", "callback 7"]);
  });

  it("are bounded, the oldest going first, without losing a sole holder's marks", async () => {
    const { clock, consistency, join } = setUp({ maxPromises: () => 100 });
    const a = await join(1);
    for (let id = 1; id <= 101; id++) await a.show(id);
    await clock.advance(1);
    expect([consistency.promises.size, a.log()]).toEqual([99, ["recall 1,2", "callback 1,2"]]);
    await a.answer(0, { marks: [{ node: 1, upTo: 5, unsent: unsent(5) }] });
    expect((await (await join(2)).show(1)).unsent).toEqual(unsent(5));
  });

  it("gather their callbacks while a client does not answer", async () => {
    const { clock, join } = setUp();
    const [a, b] = [await join(1), await join(2)];
    for (let id = 1; id <= 100; id++) await b.show(id);
    for (let id = 1; id <= 100; id++) await clock.advance(a.commit(id, id).serial + 1);
    expect(b.calls.length).toBeLessThanOrEqual(64);
    for (const index of [0, 1]) await b.answer(index);
    expect(new Set(b.calls.filter(({ method }) => method === "callback").flatMap(({ nodes }) => nodes)).size).toBe(100);
  });
});

describe("marks", () => {
  it("lapse at `upTo`, and with unsent contents only at their store", async () => {
    const { consistency, a, b } = await sharing();
    await a.mark({ node: 7, upTo: 5 });
    a.commit(7, 4);
    expect(b.commit(7, 1).nodes[0].promise).toBeUndefined();
    a.commit(7, 5);
    expect(consistency.marks.on(7)).toEqual([]);
    await a.mark({ node: 7, upTo: 8, unsent: unsent(8) });
    a.commit(7, 6, true);
    a.commit(7, 9);
    expect((await b.show(7)).unsent).toEqual(unsent(8));
    a.commit(7, 10, true);
    expect(consistency.marks.on(7)).toEqual([]);
  });

  it("hold readers until the pull is answered, since a store may come to light", async () => {
    const { clock, a, b } = await sharing();
    await a.mark({ node: 7, upTo: 5 });
    const first = b.show(7);
    await clock.advance(1);
    a.commit(7, 5);
    const second = b.show(7);
    await a.answer(0, { marks: [{ node: 7, upTo: 4, unsent: unsent(4) }] });
    expect([(await first).unsent, (await second).unsent, a.log()]).toEqual([unsent(4), unsent(4), ["pull 7"]]);
  });

  it("let a fetch go as soon as the store has committed", async () => {
    const { clock, a, b } = await sharing();
    await a.mark({ node: 7, upTo: 5, unsent: unsent(5) });
    const fetching = b.show(7, true);
    await clock.advance(1);
    a.commit(7, 5, true);
    expect((await fetching).promise).toBe("shared");
  });

  it("are not replaced by a reply that an invalidation has overtaken", async () => {
    const { clock, a, b } = await sharing();
    await a.mark({ node: 7, upTo: UNTIL_CLEARED });
    const reading = b.show(7);
    await clock.advance(1);
    await a.mark({ node: 7, upTo: 9, unsent: unsent(9) });
    await a.answer(0, { invalidations: a.invalidations - 1, marks: [{ node: 7, upTo: 8, unsent: unsent(8) }] });
    expect([(await reading).unsent, (await b.show(7)).unsent]).toEqual([unsent(9), unsent(9)]);
  });

  it("are bounded, at the cost of the device that has most", async () => {
    const { consistency, a, b } = await sharing({ maxMarks: 10 });
    await b.mark({ node: 7, upTo: 1 });
    await a.mark(...Array.from({ length: 50 }, (_, index) => ({ node: 100 + index, upTo: 1 })));
    expect([7, 140, 141].map((node) => consistency.marks.on(node).length)).toEqual([1, 0, 1]);
  });
});

describe("sessions", () => {
  it("end with their lease, a newer session or a failed call", async () => {
    const { clock, a, b, idle, join } = await sharing();
    await idle(LEASE_MS + 100, b);
    expect([a.closed, b.closed]).toEqual([true, false]);
    const newer = await join(2);
    await newer.show(8);
    const reading = (await join(3)).show(8);
    await clock.advance(1);
    newer.calls[0].fail(new Error("no"));
    await reading;
    expect([b.closed, newer.closed]).toEqual([true, true]);
  });

  it("keep others waiting until they catch up, for a bounded time, and never themselves", async () => {
    const { clock, join } = setUp();
    const [a, b] = [await join(1), await join(2, false)];
    expect((await b.show(8)).promise).toBe("sole");
    await clock.run(a.show(7));
    expect(Math.round(clock.nowMs() / 1000)).toBe(CATCH_UP_LIMIT_MS / 1000);
  });

  it("end if a message waits too long for an earlier one", async () => {
    const { a, idle } = await sharing();
    const waiting = a.session.afterInvalidations(99).catch((error) => error.code);
    await idle(ORDER_LIMIT_MS + 1, a);
    expect([await waiting, a.closed]).toEqual(["ECONNRESET", true]);
  });

  it("track batches that overtake each other", () => {
    const order = new BatchOrder();
    for (const batch of [3, 1]) order.handled(batch);
    expect([1, 2, 3, 4].map((batch) => order.isHandled(batch))).toEqual([true, false, true, false]);
    expect(() => order.check(1e9, [])).toThrow(/overtaken/);
  });
});

describe("locks", () => {
  it("from a recall's reply do not overwrite a later unlock", async () => {
    const { clock, consistency, join } = setUp();
    const [a, b] = [await join(1), await join(2)];
    await a.show(7);
    const locking = changeLocks(consistency, clock, b.session, { node: 7, locks: [LOCK], how: "try" }, signal);
    await clock.advance(1);
    await changeLocks(consistency, clock, a.session, { node: 7, locks: [], how: "try" }, signal);
    await a.answer(0, { locks: [[7, [LOCK]]] });
    expect((await locking).kind).toBe("grown");
  });

  it("on the server keep a file from being sole", async () => {
    const { clock, consistency, join } = setUp();
    const a = await join(1);
    await a.show(7);
    await changeLocks(consistency, clock, a.session, { node: 7, locks: [LOCK], how: "try" }, signal);
    await a.answer(0);
    expect([(await a.show(7)).promise, consistency.locks.held(7, a.session)]).toEqual(["shared", [LOCK]]);
  });

  /** Device 1 has a lock for which device 2 waits, and then its session is cut short. */
  async function cutShort() {
    const { clock, consistency, join, idle } = setUp();
    const [a, b] = [await join(1), await join(2)];
    const lock = ({ session }, how) =>
      changeLocks(consistency, clock, session, { node: 7, locks: [LOCK], how }, signal);
    await lock(a, "try");
    const waiting = lock(b, "wait");
    await clock.advance(1);
    consistency.end(a.session, new Error("the database is away"));
    const comeBack = async (locks) =>
      consistency.invalidate((await join(1, false)).session, {
        number: 1,
        marks: [],
        caughtUp: true,
        locks,
        strict: false,
      });
    return {
      comeBack,
      waited: async () => (await clock.run(waiting)).kind,
      tries: async () => (await lock(b, "try")).kind,
      idle: (ms) => idle(ms, b),
    };
  }

  it("of a session that is cut short pass to the next, if its programs still hold them", async () => {
    const { comeBack, waited, tries, idle } = await cutShort();
    await comeBack([[7, [LOCK]]]);
    expect(await waited()).toBe("refused");
    await idle(LEASE_MS / 2);
    expect(await tries()).toBe("refused");
  });

  it("of a session that is cut short go as soon as the next has none", async () => {
    const { comeBack, waited } = await cutShort();
    await comeBack([]);
    expect(await waited()).toBe("grown");
  });

  it("of a session that is cut short end with its lease", async () => {
    const { waited, tries, idle } = await cutShort();
    expect(await waited()).toBe("refused");
    await idle(LEASE_MS);
    expect(await tries()).toBe("grown");
  });
});
