import fc from "fast-check";
import { expect, test } from "vitest";
import { VirtualClock } from "../../platform/simulated/virtual-clock.js";
import { LEASE_MS } from "../../protocol/limits.js";
import { MAX_BROKEN, Promises } from "./promises.js";

const NODE = 7;

test("in any order of arrival, a promise is held exactly if no callback was sent after it", async () => {
  const message = fc.record({ isCallback: fc.boolean(), node: fc.constantFrom(1, 2), arrival: fc.nat(20) });
  const property = fc.asyncProperty(fc.array(message, { maxLength: 10 }), async (messages) => {
    const promises = new Promises(new VirtualClock(), 0);
    const expected = new Map<number, boolean>();
    let callbacks = 0;
    const sent = messages.map(({ isCallback, node, arrival }) => {
      expected.set(node, !isCallback);
      return {
        node,
        arrival,
        serial: isCallback ? ++callbacks : callbacks,
        ticket: isCallback ? undefined : promises.open(),
      };
    });
    for (const { node, serial, ticket } of sent.sort((a, b) => a.arrival - b.arrival)) {
      if (!ticket) promises.callback(serial, [node]);
      else
        void promises.reached(serial).then(() => {
          promises.accept(node, { promise: "shared" }, serial, ticket);
          promises.close(ticket);
        });
      await Promise.resolve();
    }
    for (const [node, held] of expected) expect(promises.remainingMs(node) > 0).toBe(held);
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test("a recall that overtakes a reply keeps the node from being sole", () => {
  const promises = new Promises(new VirtualClock(), 0);
  const ticket = promises.open();
  promises.recall(1, [NODE]);
  promises.accept(NODE, { promise: "sole" }, 0, ticket);
  expect([promises.isSole(NODE), promises.isShared(NODE)]).toEqual([false, true]);
});

test("a recall leaves a sole promise in force, as a shared one", () => {
  const promises = new Promises(new VirtualClock(), 0);
  promises.accept(NODE, { promise: "sole" }, 0, promises.open());
  promises.recall(1, [NODE]);
  expect([promises.isSole(NODE), promises.remainingMs(NODE) > 0]).toEqual([false, true]);
});

test("a lease counts from when its renewal was sent, not from the reply", async () => {
  const clock = new VirtualClock();
  const promises = new Promises(clock, 0);
  const ticket = promises.open();
  promises.accept(NODE, { promise: "sole" }, 0, ticket);
  expect(promises.isSole(NODE)).toBe(true);
  await clock.advance(LEASE_MS);
  promises.renewed(ticket);
  expect(promises.remainingMs(NODE)).toBe(0);
  promises.renewed(promises.open());
  expect(promises.isSole(NODE)).toBe(true);
});

test("the session's end drops every promise, and fails the replies that wait", async () => {
  const promises = new Promises(new VirtualClock(), 0);
  promises.accept(NODE, { promise: "sole" }, 0, promises.open());
  const waiting = promises.reached(1);
  promises.end();
  await expect(waiting).rejects.toMatchObject({ code: "ECONNRESET" });
  expect(promises.remainingMs(NODE)).toBe(0);
});

test("old broken promises are forgotten, except on nodes with updates", () => {
  const promises = new Promises(new VirtualClock(), 0, (id) => id === NODE);
  const ticket = promises.open();
  promises.accept(0, { promise: "sole" }, 0, ticket);
  promises.close(ticket);
  const nodes = Array.from({ length: 3 * MAX_BROKEN }, (_, index) => index + 1);
  promises.callback(1, nodes);
  expect(nodes.filter((id) => promises.wasCalledBack(id))).toEqual([NODE, ...nodes.slice(-MAX_BROKEN)]);
  expect(promises.isSole(0)).toBe(true);
});
