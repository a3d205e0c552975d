import { describe, expect, it } from "vitest";
import { z } from "zod";
import { sleep } from "../platform/clock.js";
import { type CallContext, type CallTimes, type Handlers, Rpc, type RpcOptions, RpcTally } from "./index.js";
import { encodeBody, Kind, seal } from "./rpc-wire.js";
import { World } from "./testing/pair.js";

const KB = 1024;
const service = {
  echo: { request: z.unknown(), reply: z.unknown() },
  add: { request: z.object({ amount: z.int() }), reply: z.int() },
  read: { request: z.int(), reply: z.instanceof(Buffer) },
  wait: { request: z.int(), reply: z.int() },
};

async function setUp(link?: string, overrides: Partial<Handlers<typeof service>> = {}, options: RpcOptions = {}) {
  const world = new World(link);
  const pair = await world.pair();
  const state = { total: 0, contexts: [] as CallContext[], errors: [] as unknown[] };
  const handlers: Handlers<typeof service> = {
    echo: (value) => value,
    add: ({ amount }) => (state.total += amount),
    read: (size) => Buffer.alloc(size),
    wait: async (ms, context) => {
      state.contexts.push(context);
      await sleep(world.clock, ms, context.signal);
      return context.priority;
    },
    ...overrides,
  };
  const all = { onError: (error: unknown) => state.errors.push(error), ...options };
  const near = new Rpc(pair.client, world.clock, service, service, handlers, all);
  const far = new Rpc(pair.server, world.clock, service, service, handlers, all);
  return { world, clock: world.clock, near, far, state, ...pair };
}

describe("Rpc", () => {
  it("carries values unchanged in both directions", async () => {
    const { world, clock, near, far } = await setUp();
    const value = {
      big: 2n ** 60n,
      small: 1n,
      number: 2 ** 52,
      missing: undefined,
      buffers: [world.random.bytes(70_000), Buffer.alloc(0), Buffer.from("x"), { 7: world.random.bytes(256) }],
    };
    for (const rpc of [near, far]) {
      expect(await clock.run(rpc.call("echo", value, { priority: 1 }).reply)).toStrictEqual(value);
    }
  });

  it("runs each call once on a link that loses, repeats and reorders", async () => {
    const { world, clock, near, state } = await setUp();
    world.clientHost.disturb({ loss: 0.2, duplicate: 0.3, reorderMs: 40, corrupt: 0.05 });
    const calls = Array.from({ length: 2000 }, (_, n) => near.call("add", { amount: 1 }, { priority: n % 4 }).reply);
    expect(new Set(await clock.run(Promise.all(calls))).size).toBe(2000);
    expect(state.total).toBe(2000);
  });

  it("says where a call's time went", async () => {
    const { clock, near } = await setUp("100KB/s,100ms");
    const heard: CallTimes[] = [];
    const options = { priority: 1, onAnswered: (times: CallTimes) => heard.push(times) };
    const startMs = clock.nowMs();
    void near.call("echo", Buffer.alloc(100 * KB), options);
    await clock.run(near.call("echo", Buffer.alloc(200 * KB), options).reply);
    const second = heard[1]!;
    expect(Object.values(second).reduce((sum, ms) => sum + ms)).toBeCloseTo(clock.nowMs() - startMs);
    expect(Object.values(second).map((ms) => Math.round(ms / 1000))).toEqual([1, 2, 0, 2]);
  });

  it("tells an observer of each call once, on both sides", async () => {
    const tally = new RpcTally();
    const add = () => Promise.reject(Object.assign(new Error("no"), { code: "EACCES" }));
    const { clock, near } = await setUp("1MB/s,100ms", { add }, { observer: tally });
    const options = { priority: 1 };
    const answered = [
      near.call("wait", 200, options),
      near.call("wait", 400, options),
      near.call("read", 9 * KB, options),
    ];
    const failing = [near.call("add", { amount: 1 }, options), near.call("wait", 9000, { ...options, timeoutMs: 500 })];
    await clock.run(Promise.allSettled([...answered, ...failing].map(({ reply }) => reply)));
    for (const call of [...answered, ...failing]) call.cancel();
    await clock.run(sleep(clock, 1000));

    const [made, served] = [tally.calls("made"), tally.calls("served")];
    expect(made.wait).toMatchObject({ count: 3, failures: 1, failuresByCode: { ETIMEDOUT: 1 } });
    expect(served.wait).toMatchObject({ count: 3, failuresByCode: { ECANCELED: 1 } });
    expect(served.wait!.latencyMs).toMatchObject({ count: 2, mean: 300, deviation: 100, max: 400 });
    expect(made.wait!.latencyMs.mean).toBeCloseTo(400, -2);
    for (const side of ["made", "served"] as const) {
      expect(tally.calls(side).add).toMatchObject({ count: 1, failuresByCode: { EACCES: 1 } });
      expect(tally.sizes(side, ["read", "wait"], "replies").counts).toEqual([2, 0, 0, 1, 0, 0, 0, 0]);
    }
  });

  it("keeps a bounded tally of a peer's error codes", async () => {
    const tally = new RpcTally();
    const add = ({ amount }: { amount: number }) =>
      Promise.reject(Object.assign(new Error("no"), { code: `E${amount}` }));
    const { clock, near } = await setUp(undefined, { add }, { observer: tally });
    await clock.run(
      Promise.allSettled(
        Array.from({ length: 100 }, (_, amount) => near.call("add", { amount }, { priority: 1 }).reply),
      ),
    );
    expect(tally.calls("made").add).toMatchObject({ failures: 100, failuresByCode: { other: 68 } });
  });

  it("deflates repetitive bodies", async () => {
    const { world, clock, near } = await setUp();
    const listing = Array.from({ length: 1000 }, (_, n) => ({ name: `file${n}`, mode: 0o644, owner: "somebody" }));
    expect(await clock.run(near.call("echo", listing, { priority: 1 }).reply)).toEqual(listing);
    expect(world.clientHost.sentBytes).toBeLessThan(8 * KB);
  });

  it("checks requests and replies against their schemas", async () => {
    const { clock, near, state } = await setUp(undefined, { read: () => "text" as never });
    await expect(clock.run(near.call("add", { amount: 0.5 }, { priority: 0 }).reply)).rejects.toMatchObject({
      code: "EPROTO",
      message: expect.stringContaining("at amount"),
    });
    expect(state.total).toBe(0);
    await expect(clock.run(near.call("read", 1, { priority: 0 }).reply)).rejects.toMatchObject({ code: "EPROTO" });
  });

  it("passes on an error's code, and hides an error that has none", async () => {
    const { clock, near, state } = await setUp(undefined, {
      add: () => Promise.reject(Object.assign(new Error("no room"), { code: "ENOSPC" })),
      read: () => {
        throw new Error("secret");
      },
    });
    const coded = near.call("add", { amount: 1 }, { priority: 0 }).reply;
    await expect(clock.run(coded)).rejects.toMatchObject({ code: "ENOSPC", message: "no room" });
    const bug = near.call("read", 1, { priority: 0 }).reply;
    await expect(clock.run(bug)).rejects.toMatchObject({ code: "EIO", message: "read failed" });
    expect(state.errors).toHaveLength(1);
  });

  it("refuses a request or a reply that is too large", async () => {
    const { clock, near } = await setUp();
    const size = 17 * KB * KB;
    await expect(near.call("echo", Buffer.alloc(size), { priority: 0 }).reply).rejects.toMatchObject({
      code: "EMSGSIZE",
    });
    await expect(clock.run(near.call("read", size, { priority: 0 }).reply)).rejects.toMatchObject({ code: "EMSGSIZE" });
  });

  it("replies at the request's priority, and raises a reply in flight", async () => {
    const { clock, near, client } = await setUp("256KB/s,50ms");
    const bulk = near.call("read", 2000 * KB, { priority: 3 });
    const guess = near.call("read", 100 * KB, { priority: 5 });
    await clock.advance(1000);
    guess.raise(1);
    await clock.run(guess.reply, 700);
    expect(client.stats().receivedBytes[1]).toBeGreaterThan(90 * KB);
    await clock.run(bulk.reply);
  });

  it("keeps a raise that overtakes its request", async () => {
    const { world, clock, near } = await setUp();
    world.clientHost.cut(true, false);
    const call = near.call("wait", 2000, { priority: 5 });
    await clock.advance(1);
    world.clientHost.cut(false, false);
    call.raise(2);
    expect(await clock.run(call.reply)).toBe(2);
  });

  it("cancels the handler and stops the reply", async () => {
    const { world, clock, near, state } = await setUp("256KB/s,50ms");
    const calls = [near.call("wait", 60_000, { priority: 1 }), near.call("read", 4000 * KB, { priority: 1 })];
    await clock.advance(500);
    for (const call of calls) {
      call.cancel();
      await expect(call.reply).rejects.toMatchObject({ code: "ECANCELED" });
    }
    await clock.advance(10_000);
    expect(state.contexts[0]!.signal.aborted).toBe(true);
    expect(world.clientHost.receivedBytes).toBeLessThan(200 * KB);
  });

  it("times out", async () => {
    const { clock, near } = await setUp();
    const { reply } = near.call("wait", 5000, { priority: 1, timeoutMs: 300 });
    await expect(clock.run(reply, 301)).rejects.toMatchObject({ code: "ETIMEDOUT" });
  });

  it("queues calls past the limit, by priority", async () => {
    const { clock, near } = await setUp(undefined, {}, { maxOpenCalls: 1 });
    const totals = [5, 4, 1, 3].map((priority) => near.call("add", { amount: 1 }, { priority }).reply);
    expect(await clock.run(Promise.all(totals))).toEqual([1, 4, 2, 3]);
  });

  it("keeps room for an urgent call when bulk calls fill the limit", async () => {
    const { clock, near } = await setUp(undefined, {}, { maxOpenCalls: 64 });
    for (let n = 0; n < 100; n++) void near.call("wait", 60_000, { priority: 4 }).reply;
    expect(await clock.run(near.call("add", { amount: 1 }, { priority: 0 }).reply, 100)).toBe(1);
  });

  it("serves no more than its limit for a peer that ignores it", async () => {
    const { clock, client, state } = await setUp(undefined, {}, { maxOpenCalls: 10 });
    for (let id = 0; id < 100; id++) client.send(seal(Kind.request, id, encodeBody(["wait", 9000])), { priority: 1 });
    await clock.advance(1000);
    expect(state.contexts).toHaveLength(30);
  });

  it("fails open and later calls when the connection closes", async () => {
    const { clock, near, server, state } = await setUp();
    const { reply } = near.call("wait", 5000, { priority: 1 });
    clock.after(100, () => server.close());
    await expect(clock.run(reply)).rejects.toMatchObject({ code: "ECONNRESET" });
    expect(state.contexts[0]!.signal.aborted).toBe(true);
    await expect(near.call("echo", 1, { priority: 1 }).reply).rejects.toMatchObject({ code: "ECONNRESET" });
  });

  it("tells a slow handler from a dead peer", async () => {
    const { world, clock, near, client } = await setUp();
    const { reply } = near.call("wait", 20_000, { priority: 1 });
    for (let step = 0; step < 100; step++) {
      await clock.advance(97);
      expect(client.silentForMs()).toBeLessThan(50);
    }
    world.clientHost.cut(true, true);
    await clock.advance(3600);
    expect(client.silentForMs()).toBeGreaterThan(3000);
    world.clientHost.cut(false, false);
    expect(await clock.run(reply)).toBe(1);
  });
});
