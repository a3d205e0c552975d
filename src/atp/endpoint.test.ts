import { describe, expect, it } from "vitest";
import { RealClock } from "../platform/real/clock.js";
import { RealNetwork } from "../platform/real/network.js";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { type Connection, Endpoint, generateKeyPair, MAX_HANDSHAKE_PAYLOAD_BYTES } from "./index.js";
import { PacketType, PREFIX_BYTES } from "./packet.js";
import { NOTHING, SERVER, World } from "./testing/pair.js";

async function dial(world: World, key = world.serverKeys.publicKey, payload = NOTHING, signal?: AbortSignal) {
  const endpoint = await world.clientEndpoint();
  return world.clock.run(endpoint.connect(SERVER, key, payload, { timeoutMs: 10_000, signal }));
}

/** A third host that records what it is sent. */
async function stranger(world: World) {
  const socket = await world.network.host("10.6.6.6").bind({ host: "0.0.0.0", port: 0 });
  const replies: Buffer[] = [];
  socket.onDatagram((datagram) => replies.push(datagram));
  return { socket, replies };
}

function record(world: World) {
  const toServer: Buffer[] = [];
  world.tap = (datagram, to) => to.host === SERVER.host && toServer.push(Buffer.from(datagram));
  return toServer;
}

const closing = (connection: Connection) => new Promise((resolve) => connection.onClose(resolve));

describe("the handshake", () => {
  it("exchanges keys and payloads in one round trip, and hides them", async () => {
    const world = new World("1MB/s,100ms");
    const keys = generateKeyPair(world.random);
    const seen: Buffer[] = [];
    world.tap = (datagram) => seen.push(datagram);
    await world.listen();
    const secret = Buffer.from("a secret token");
    const endpoint = await world.clientEndpoint({ keys });
    const connecting = endpoint.connect(SERVER, world.serverKeys.publicKey, secret, { timeoutMs: 1000 });
    const { connection, payload } = await world.clock.run(connecting, 105);
    expect(payload).toEqual(secret);
    expect(world.accepted).toHaveLength(0);
    connection.send(secret, { priority: 0 });
    await world.clock.advance(100);
    expect(world.accepted.map((accepted) => accepted.peerKey)).toEqual([keys.publicKey]);
    expect(seen.some((datagram) => datagram.includes(secret) || datagram.includes(keys.publicKey))).toBe(false);
  });

  it("tells silence, a wrong key, a refusal and cancellation apart", async () => {
    const world = new World();
    await expect(dial(world)).rejects.toMatchObject({ code: "ETIMEDOUT" });
    const payload = Buffer.from("no");
    await world.listen({ listener: { admit: async () => ({ accept: false, payload }), connected: () => {} } });
    const startMs = world.clock.nowMs();
    await expect(dial(world, generateKeyPair(world.random).publicKey)).rejects.toMatchObject({ code: "EWRONGKEY" });
    expect(world.clock.nowMs() - startMs).toBeLessThan(2000);
    await expect(dial(world, Buffer.alloc(32))).rejects.toMatchObject({ code: "EWRONGKEY" });
    await expect(dial(world)).rejects.toMatchObject({ code: "EREFUSED", payload });
    const controller = new AbortController();
    world.clock.after(5, () => controller.abort());
    await expect(dial(world, undefined, NOTHING, controller.signal)).rejects.toMatchObject({ code: "ECANCELED" });
    await expect(dial(world, undefined, Buffer.alloc(769))).rejects.toThrow("the limit is 768");
  });

  it("answers a hello of another version with its own version", async () => {
    const world = new World();
    const sent = record(world);
    await world.pair();
    const { socket, replies } = await stranger(world);
    sent[0]![PREFIX_BYTES] = 2;
    socket.send(sent[0]!, SERVER);
    await world.clock.advance(10);
    expect(replies.map((reply) => [reply[0], reply[PREFIX_BYTES]])).toEqual([[PacketType.hint, 1]]);
  });

  it("does not take a damaged hello or answer for a wrong key", async () => {
    for (let seed = 1; seed <= 20; seed++) {
      const world = new World("1MB/s,20ms", seed);
      world.clientHost.disturb({ corrupt: 0.6 });
      expect((await world.pair()).client.isClosed).toBe(false);
    }
  });
});

describe("a peer without keys", () => {
  it("gains nothing by replaying a session", async () => {
    const world = new World();
    const sent = record(world);
    const { client, server } = await world.pair();
    let messages = 0;
    server.onMessage(() => messages++);
    client.send(Buffer.from("once"), { priority: 0 });
    const { socket } = await stranger(world);
    for (const waitMs of [100, 60_000, 100]) {
      await world.clock.advance(waitMs);
      for (const datagram of [...sent]) socket.send(datagram, SERVER);
    }
    await world.clock.advance(100);
    expect([messages, world.accepted.length, server.peerAddress.host]).toEqual([1, 1, "10.0.1.2"]);
  });

  it("never gets more bytes than it sent, and harms no connection", async () => {
    const world = new World();
    const sent = record(world);
    const { client, server } = await world.pair();
    await dial(world, undefined, Buffer.alloc(MAX_HANDSHAKE_PAYLOAD_BYTES));
    await world.clock.advance(60_000);
    const genuine = [...sent];
    const { socket, replies } = await stranger(world);
    const { random } = world;
    const types = new Set<number>();
    for (let round = 0; round < 1500; round++) {
      const whole = Buffer.from(round % 3 ? random.pick(genuine) : random.bytes(random.below(1400)));
      if (round % 5 > 0) whole[random.below(2) * random.below(whole.length)] = random.below(8);
      const datagram = round % 4 === 0 ? whole.subarray(0, random.below(50)) : whole;
      socket.send(datagram, SERVER);
      await world.clock.advance(10);
      for (const reply of replies) types.add(reply[0]!);
      expect(Buffer.concat(replies.splice(0)).length).toBeLessThanOrEqual(datagram.length);
    }
    expect(types).toEqual(new Set([PacketType.answer, PacketType.hint, PacketType.reset]));
    client.send(Buffer.from("still here"), { priority: 0 });
    expect(`${(await world.clock.run(server.receive())).data}`).toBe("still here");
  });

  it("cannot shut out others with a flood of hellos", async () => {
    const world = new World();
    await world.listen();
    const { socket, replies } = await stranger(world);
    for (let count = 0; count < 5000; count++)
      socket.send(world.random.bytes(100).fill(PacketType.hello, 0, 1), SERVER);
    await dial(world);
    expect(world.clock.nowMs()).toBeLessThan(50);
    expect(replies).toHaveLength(100);
  });
});

describe("the end of a connection", () => {
  it("is announced to the peer, and ends what was being sent", async () => {
    const world = new World();
    const { client, server } = await world.pair();
    const outcome = new Promise((onDone) => server.send(Buffer.alloc(1_000_000), { priority: 1, onDone }));
    client.close();
    expect(await world.clock.run(Promise.all([closing(client), closing(server), outcome]), 30)).toEqual([
      "local",
      "peer",
      "closed",
    ]);
    expect(() => client.send(NOTHING, { priority: 0 })).toThrow("closed");
  });

  it.each(["a probe", "a ticket"])("is learned from a restarted server through %s", async (how) => {
    const world = new World("1MB/s,50ms");
    const { client, server } = await world.pair();
    await world.clock.advance(1000);
    world.serverHost.closeAll();
    const restarted = await world.listen();
    if (how === "a probe") client.probe();
    else restarted.reset(server.ticket());
    expect(await world.clock.run(closing(client), 52)).toBe("reset");
  });

  it("cannot be brought about with another key, or for a live connection", async () => {
    const world = new World();
    const endpoint = await world.listen();
    const { client, server } = await world.connect();
    endpoint.reset(server.ticket());
    await world.clock.advance(100);
    world.serverHost.closeAll();
    (await world.listen({ keys: generateKeyPair(world.random) })).reset(server.ticket());
    client.probe();
    await world.clock.advance(5000);
    expect(client.isClosed).toBe(false);
    expect(client.silentForMs()).toBe(5000);
  });
});

it("moves a large message over real sockets", async () => {
  const [clock, random, network] = [new RealClock(), new SeededRandom(1), new RealNetwork()];
  const keys = generateKeyPair(random);
  const socket = await network.bind({ host: "127.0.0.1", port: 0 });
  const listener = {
    admit: async () => ({ accept: true, payload: NOTHING }),
    connected: (connection: Connection) => connection.onMessage(({ data }) => connection.send(data, { priority: 1 })),
  };
  const server = new Endpoint({ socket, clock, random, keys, listener });
  const near = await network.bind({ host: "127.0.0.1", port: 0 });
  const client = new Endpoint({ socket: near, clock, random, keys: generateKeyPair(random) });
  try {
    const { connection } = await client.connect(socket.address, keys.publicKey, NOTHING, { timeoutMs: 60_000 });
    const data = random.bytes(4 * 1024 * 1024);
    connection.send(data, { priority: 1 });
    expect((await connection.receive()).data.equals(data)).toBe(true);
  } finally {
    await Promise.all([client.close(), server.close()]);
  }
});
