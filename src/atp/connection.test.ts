import { createHash } from "node:crypto";
import { describe, expect, it } from "vitest";
import { type Connection, DEFAULT_POLICY, MAX_DATAGRAM_BYTES, type SendOutcome, type Transfer } from "./index.js";
import { goodput, KB, receivedBy, serveReads, stream } from "./testing/load.js";
import { World } from "./testing/pair.js";

const MB = KB * KB;

function collect(connection: Connection) {
  const messages: Buffer[] = [];
  connection.onMessage(({ data }) => messages.push(data));
  return messages;
}

function send(connection: Connection, size: number, priority: number, timeoutMs?: number) {
  let transfer!: Transfer;
  const done = new Promise<SendOutcome>((onDone) => {
    transfer = connection.send(Buffer.alloc(size), { priority, onDone, timeoutMs });
  });
  return { transfer, done };
}

const digests = (buffers: Buffer[]) => buffers.map((data) => createHash("sha1").update(data).digest("hex")).sort();

describe("delivery", () => {
  const faults = {
    nothing: {},
    loss: { loss: 0.25 },
    duplication: { duplicate: 0.5 },
    reordering: { reorderMs: 60 },
    corruption: { corrupt: 0.2 },
    everything: { loss: 0.1, duplicate: 0.1, reorderMs: 30, corrupt: 0.05 },
  };

  it.each(Object.entries(faults))("is exact, once and both ways, under %s", async (_name, fault) => {
    for (let seed = 1; seed <= 3; seed++) {
      const world = new World("1MB/s,20ms", seed);
      world.clientHost.disturb(fault);
      world.tap = (datagram) => {
        if (datagram.length > MAX_DATAGRAM_BYTES) throw new Error(`a datagram of ${datagram.length} bytes`);
      };
      const { client, server } = await world.pair();
      const ways = [client, server].map((from) => {
        const sizes = Array.from({ length: 40 }, () => world.random.below(2 ** world.random.below(17)));
        const sent = [0, 1, 1199, 1200, 1201, 200_000, ...sizes].map((size) => world.random.bytes(size));
        const outcomes: SendOutcome[] = [];
        for (const data of sent) {
          const cut = world.random.below(data.length + 1);
          const options = { priority: world.random.below(6), onDone: (outcome: SendOutcome) => outcomes.push(outcome) };
          from.send([data.subarray(0, cut), Buffer.alloc(0), data.subarray(cut)], options);
        }
        return { sent, outcomes, got: collect(from === client ? server : client) };
      });
      await world.until(() => ways.every(({ sent, outcomes }) => outcomes.length === sent.length));
      await world.clock.advance(2000);
      for (const { sent, outcomes, got } of ways) {
        expect(digests(got)).toEqual(digests(sent));
        expect(new Set(outcomes)).toEqual(new Set(["delivered"]));
      }
    }
  });

  it("survives a storm of raises, cancels, cuts and moves, and ends idle", async () => {
    for (let seed = 1; seed <= 25; seed++) {
      const world = new World("256KB/s,30ms,queue=100ms", seed);
      const { random, clientHost, clock } = world;
      const { client, server } = await world.pair({ maxMessageBytes: 64 * KB });
      const arrived = new Map<number, number>();
      const outcomes = new Map<number, SendOutcome>();
      const transfers: Transfer[] = [];
      for (const side of [client, server]) {
        side.onMessage(({ data }) => arrived.set(data.readUInt16LE(), 1 + (arrived.get(data.readUInt16LE()) ?? 0)));
        side.onArriving((transfer) => transfers.push(transfer));
      }
      clientHost.disturb({ loss: 0.1, duplicate: 0.1, reorderMs: 20 });
      for (let id = 0; id < 60; id++) {
        const data = Buffer.alloc(2 + random.below(2 ** random.below(16)));
        data.writeUInt16LE(id);
        const options = { priority: random.below(8), onDone: (outcome: SendOutcome) => outcomes.set(id, outcome) };
        transfers.push(random.pick([client, server]).send(data, options));
        const event = random.below(12);
        if (event < 3) random.pick(transfers.slice(-4)).cancel();
        else if (event < 6) random.pick(transfers).raise(random.below(8));
        else if (event < 8) clientHost.cut(random.below(3) === 0, random.below(3) === 0);
        else if (event < 9) clientHost.roam(`10.0.2.${id}`);
        await clock.advance(random.below(2 ** random.below(10)));
      }
      clientHost.cut(false, false);
      client.probe();
      await world.until(() => outcomes.size === 60);
      for (const [id, outcome] of outcomes) {
        const allowed = outcome === "delivered" ? [1] : outcome === "refused" ? [0] : [0, 1];
        expect(allowed, `seed ${seed}, message ${id}: ${outcome}`).toContain(arrived.get(id) ?? 0);
      }
      await expect(clock.run(new Promise(() => {}), 60_000)).rejects.toThrow("no timer is set");
      expect([client.isClosed, server.isClosed]).toEqual([false, false]);
    }
  });

  it("gives the same run for the same seed", async () => {
    const run = async (seed: number) => {
      const world = new World("512KB/s,40ms,loss=5%", seed);
      const hash = createHash("sha256");
      world.tap = (datagram) => hash.update(`${world.clock.nowMs()}`).update(datagram);
      const { client } = await world.pair();
      await world.clock.run(send(client, 200 * KB, 2).done);
      return hash.digest("hex");
    };
    expect(await run(7)).toBe(await run(7));
    expect(await run(7)).not.toBe(await run(8));
  });

  it("packs small messages into one datagram, and is silent when idle", async () => {
    const world = new World();
    const { client } = await world.pair();
    await world.clock.advance(1000);
    let datagrams = 0;
    world.tap = () => datagrams++;
    for (let count = 0; count < 20; count++) send(client, 40, 1);
    await world.clock.advance(3600_000);
    expect(datagrams).toBe(2);
  });
});

describe("scheduling", () => {
  it.each([4, 1])("lets a short message pass bulk data of priority %i", async (priority) => {
    const world = new World("256KB/s,50ms");
    const { client, server } = await world.pair();
    collect(server);
    stream(client, priority, MB);
    await world.clock.advance(3000);
    expect(await world.clock.run(send(client, 8 * KB, 1).done, 150)).toBe("delivered");
  });

  it("sends an urgent message although the window is full", async () => {
    const world = new World("256KB/s,50ms");
    const { client, server } = await world.pair();
    const got = collect(server);
    stream(client, 4, MB);
    await world.clock.advance(2500);
    world.clientHost.cut(false, true);
    await world.clock.advance(20);
    send(client, 100, 0);
    await world.clock.advance(35);
    expect(got.map((data) => data.length)).toEqual([100]);
  });

  it("finishes messages of like size in order, and all in order without shortFirst", async () => {
    const sizes = [300 * KB, 250 * KB, 280 * KB, 120 * KB, 32 * KB, 500];
    for (const shortFirst of [true, false]) {
      const world = new World();
      const { client, server } = await world.pair({ policy: { ...DEFAULT_POLICY, shortFirst } });
      const got = collect(server);
      await world.clock.run(Promise.all(sizes.map((size) => send(client, size, 3).done)));
      const expected = shortFirst ? [500, ...sizes.slice(0, 5)] : sizes;
      expect(got.map((data) => data.length)).toEqual(expected);
    }
  });

  it("lets a message pass one many times its size", async () => {
    const world = new World();
    const { client, server } = await world.pair();
    const got = collect(server);
    await world.clock.run(Promise.all([MB, 32 * KB].map((size) => send(client, size, 3).done)));
    expect(got.map((data) => data.length)).toEqual([32 * KB, MB]);
  });

  it("lets series take turns, each in its own order, however short their parts", async () => {
    const world = new World();
    const { client, server } = await world.pair();
    const got = collect(server);
    const sendSeries = (series: number, count: number, size: number) => {
      for (let part = 0; part < count; part++)
        client.send(Buffer.alloc(size, Buffer.from([series, part])), { priority: 1, series });
    };
    sendSeries(1, 40, 16 * KB);
    await world.clock.advance(100);
    sendSeries(2, 3, 32 * KB);
    client.send(Buffer.alloc(30 * KB, 3), { priority: 1 });
    await world.clock.advance(300);
    expect(got.filter(([series]) => series !== 1)).toHaveLength(4);
    await world.clock.advance(1000);
    expect(got.filter(([series]) => series === 1).map(([, part]) => part)).toEqual([...Array(40).keys()]);
  });

  it("gives a message its turn soon, although a small part has passed the rest of its series", async () => {
    const world = new World();
    const { client, server } = await world.pair();
    const got = collect(server);
    for (let part = 0; part < 40; part++) client.send(Buffer.alloc(20 * KB), { priority: 1, series: 1 });
    client.send(Buffer.alloc(2 * KB), { priority: 1, series: 1 });
    await world.clock.advance(100);
    client.send(Buffer.alloc(60 * KB), { priority: 1 });
    expect(await world.until(() => got.some(({ length }) => length === 60 * KB))).toBeLessThan(200);
  });

  it.each(["single messages", "new series"])("gives a series a third beside any number of %s", async (kind) => {
    const world = new World();
    const { client, server } = await world.pair();
    const got = collect(server);
    for (let part = 0; part < 40; part++) client.send(Buffer.alloc(40 * KB), { priority: 1, series: 1 });
    let next = 2;
    const sendOther = () =>
      void client.send(Buffer.alloc(32 * KB), {
        priority: 1,
        series: kind === "new series" ? next++ : undefined,
        onDone: sendOther,
      });
    for (let count = 0; count < 4; count++) sendOther();
    await world.clock.advance(3000);
    expect(got.filter(({ length }) => length === 40 * KB).length * 40 * KB).toBeGreaterThan(0.3 * receivedBy(server));
  });

  it("does not let short messages starve a long one", async () => {
    const world = new World();
    const { client, server } = await world.pair();
    server.onMessage(() => {});
    stream(client, 3, 4 * KB, 64);
    expect(await world.clock.run(send(client, 100 * KB, 3).done, 3000)).toBe("delivered");
  });

  it("gives each priority its minimum share, and the rest to the most urgent", async () => {
    const world = new World();
    const { client, server } = await world.pair({ policy: { ...DEFAULT_POLICY, minimumShares: [0, 0, 0.2, 0.05, 0] } });
    server.onMessage(() => {});
    for (const priority of [1, 2, 3, 4]) stream(client, priority);
    await world.clock.advance(4000);
    const shares = server.stats().receivedBytes.map((bytes) => bytes / receivedBy(server));
    for (const [priority, share] of [0, 0.75, 0.2, 0.05, 0].entries()) expect(shares[priority]).toBeCloseTo(share, 1.5);
  });

  it.each(["sender", "receiver"])("lets the %s raise and cancel a message in flight", async (end) => {
    const world = new World("256KB/s,50ms");
    const { client, server } = await world.pair();
    const got = collect(server);
    const arriving: Transfer[] = [];
    server.onArriving((transfer) => arriving.push(transfer));
    const low = send(client, 200 * KB, 5);
    await world.clock.advance(100);
    const high = send(client, 8 * MB, 2);
    await world.clock.advance(500);
    const [raised, cancelled] = end === "sender" ? [low.transfer, high.transfer] : arriving;
    raised!.raise(1);
    expect(await world.clock.run(low.done, 1100)).toBe("delivered");
    cancelled!.cancel();
    expect(await world.clock.run(high.done, 200)).toBe(end === "sender" ? "cancelled" : "refused");
    await world.clock.advance(60_000);
    expect(got).toHaveLength(1);
    expect(world.clientHost.sentBytes).toBeLessThan(500 * KB);
  });
});

describe("timeouts and limits", () => {
  it("times out a send and a receive", async () => {
    const world = new World("64KB/s,50ms");
    const { client, server } = await world.pair();
    expect(await world.clock.run(send(client, MB, 1, 500).done, 501)).toBe("timed-out");
    await expect(world.clock.run(server.receive({ timeoutMs: 900 }), 901)).rejects.toMatchObject({ code: "ETIMEDOUT" });
    send(client, 10, 3);
    expect(await world.clock.run(server.receive())).toMatchObject({ data: Buffer.alloc(10), priority: 3 });
  });

  it("refuses a message above the peer's limit, and a priority out of range", async () => {
    const { client } = await new World().pair({ maxMessageBytes: 1000 });
    expect(() => client.send(Buffer.alloc(1001), { priority: 0 })).toThrow("the peer takes 1000");
    expect(() => client.send(Buffer.alloc(1), { priority: 16 })).toThrow(RangeError);
  });

  it("passes urgent messages while flow control holds back bulk ones, and never deadlocks", async () => {
    const world = new World("8MB/s,10ms");
    const { client, server } = await world.pair({ maxMessageBytes: MB });
    server.onMessage(() => {});
    const bulk = [];
    for (let priority = 12; priority > 2; priority--) {
      bulk.push(send(client, MB, priority).done);
      await world.clock.advance(5);
    }
    expect(client.stats().sentBytes.filter((bytes) => bytes > 0).length).toBeLessThanOrEqual(4);
    expect(await world.clock.run(send(client, 8 * KB, 0).done, 60)).toBe("delivered");
    expect(new Set(await world.clock.run(Promise.all(bulk), 3000))).toEqual(new Set(["delivered"]));
  });

  it("holds back the sender while nobody takes its messages", async () => {
    const world = new World("20MB/s,2ms");
    const { client, server } = await world.pair();
    const all = Promise.all(Array.from({ length: 24 }, () => send(client, MB, 3).done));
    await world.clock.advance(5000);
    expect(receivedBy(server)).toBeLessThan(18 * MB);
    const got = collect(server);
    await world.clock.run(all);
    expect(got).toHaveLength(24);
  });
});

describe("interruptions", () => {
  it.each(["uploading", "downloading"])("roams while %s, for a few round trips and no slow start", async (way) => {
    const world = new World("1MB/s,100ms");
    const pair = await world.pair();
    serveReads(world, pair);
    const [from, to] = way === "uploading" ? [pair.client, pair.server] : [pair.server, pair.client];
    stream(from);
    await world.clock.advance(3000);
    world.clientHost.roam("10.9.9.9");
    await world.clock.advance(300);
    expect(await goodput(world, to, 500)).toBeGreaterThan(0.8 * MB);
    expect(pair.server.peerAddress.host).toBe("10.9.9.9");
  });

  it("rides out an hour's outage on a trickle of probes, and resumes within a second", async () => {
    const world = new World("256KB/s,50ms");
    const { client, server } = await world.pair();
    collect(server);
    stream(client);
    await world.clock.advance(2000);
    world.clientHost.cut(true, true);
    const before = world.clientHost.sentBytes;
    await world.clock.advance(3600_000);
    expect(client.silentForMs()).toBeCloseTo(3600_000, -3);
    expect((world.clientHost.sentBytes - before) / 3600).toBeLessThan(150);
    world.clientHost.cut(false, false);
    await world.clock.advance(1100);
    expect(await goodput(world, server, 500)).toBeGreaterThan(200 * KB);
  });

  it("does not count its own sleep as the peer's silence", async () => {
    const world = new World();
    let sleptMs = 0;
    const clock = {
      nowMs: () => world.clock.nowMs() + sleptMs,
      wallNs: () => world.clock.wallNs(),
      after: (ms: number, action: () => void) => world.clock.after(ms, action),
    };
    await world.listen();
    const { client } = await world.connect({ clock });
    world.clientHost.cut(true, true);
    const { done } = send(client, 10, 0);
    await world.clock.advance(100);
    sleptMs = 3600_000;
    expect(client.silentForMs()).toBe(0);
    await world.clock.advance(2000);
    expect(client.silentForMs()).toBe(2000);
    world.clientHost.cut(false, false);
    expect(await world.clock.run(done, 1100)).toBe("delivered");
    expect(client.stats().roundTripMs).toBeLessThan(100);
  });
});

it("a lost ping that a later one has overtaken leaves the peer owing nothing", async () => {
  const world = new World("1MB/s,100ms");
  const { client } = await world.pair();
  await world.clock.advance(2000);
  world.clientHost.cut(true, false);
  client.probe();
  await world.clock.advance(1);
  world.clientHost.cut(false, false);
  client.probe();
  await world.clock.advance(5000);
  expect(client.silentForMs()).toBe(0);
});
