import { createHash } from "node:crypto";
import { deflateRawSync } from "node:zlib";
import { Packr } from "msgpackr";
import { describe, expect, it } from "vitest";
import { z } from "zod";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { type DataFrame, parseFrames, writeAck, writeControl, writeDataHeader, writeSignal } from "./frames.js";
import { Initiator, readHello } from "./handshake.js";
import { type Connection, decode, encode, generateKeyPair, Rpc } from "./index.js";
import { PacketCipher, PacketType } from "./packet.js";
import { RangeSet } from "./range-set.js";
import { Reassembler } from "./reassembler.js";
import { ReceivedPackets } from "./received-packets.js";
import { resetTokenOf } from "./reset.js";
import { decodeBody, encodeBody, Kind, seal } from "./rpc-wire.js";
import { NOTHING, SERVER, World } from "./testing/pair.js";
import { ProtocolError, Writer } from "./wire.js";

function everyFrame() {
  const writer = new Writer(Buffer.alloc(100));
  writeAck(writer, { kind: "ack", ranges: [300, 290, 280, 0], timed: 299, arrivedMs: 1000.5, heldMs: 2 });
  writeSignal(writer, "ping");
  writeControl(writer, { kind: "cancel", id: 5 });
  writeControl(writer, { kind: "refuse", id: 6 });
  writeControl(writer, { kind: "raise", id: 7, priority: 1 });
  writeDataHeader(writer, { id: 8, priority: 2, size: 1 }, 0, 1);
  writer.byte(0xaa);
  writeDataHeader(writer, { id: 9, priority: 4, size: 5000 }, 4999, 1);
  writer.byte(0xbb);
  writeSignal(writer, "close");
  return writer.buffer.subarray(0, writer.position);
}

function mutate(random: SeededRandom, original: Buffer) {
  const data = Buffer.from(original);
  for (let edits = 1 + random.below(3); edits > 0; edits--) data[random.below(data.length)] = random.below(256);
  return random.below(4) === 0 ? data.subarray(0, random.below(data.length)) : data;
}

const greeting = {
  accept: true,
  id: 0x060504030201,
  maxMessageBytes: 1000,
  resetToken: Buffer.alloc(16),
  payload: NOTHING,
};

describe("the wire format, which may change only with its version", () => {
  it("of frames", () => {
    expect(everyFrame().toString("hex")).toBe("02ac0201887d20020a0a980201030504063107120801aa24098827872701bb05");
    expect(parseFrames(everyFrame()).map((frame) => frame.kind)).toEqual([
      "ack",
      "ping",
      "cancel",
      "refuse",
      "raise",
      "data",
      "data",
      "close",
    ]);
  });

  it("of the handshake, a sealed packet and a reset token", () => {
    const [a, b, c, d] = [1, 2, 3, 4].map((fill) =>
      generateKeyPair({ bytes: (n) => Buffer.alloc(n, fill), fraction: () => 0 }),
    );
    const { hello } = new Initiator(a!, c!, b!.publicKey, greeting);
    const { datagram, session } = readHello(b!, hello)!.answer(d!, greeting);
    const cipher = new PacketCipher();
    cipher.draft[0] = 1;
    expect({
      hello: `${hello.length} ${createHash("sha1").update(hello).digest("hex")}`,
      answer: `${datagram.length} ${createHash("sha1").update(datagram).digest("hex")}`,
      sealed: cipher.seal(session.sendKey, PacketType.sealed, greeting.id, 258, 1).toString("hex"),
      token: resetTokenOf(b!, greeting.id).toString("hex"),
    }).toMatchInlineSnapshot(`
      {
        "answer": "84 0482b8deed6134aee85ae421886859cd0969d60f",
        "hello": "901 3e39112bcd82bee1bc0ab8c7bc217de9218bc655",
        "sealed": "050102030405060201000000e5aceee7808c88d297599fdd9af2c94030",
        "token": "58670ed40428704853bce92182902874",
      }
    `);
  });

  it("of RPC, with large buffers after the rest and uncopied", () => {
    const large = Buffer.alloc(256, 7);
    const segments = seal(Kind.request, 200, encodeBody(["put", { id: 1n, data: large }]));
    expect(segments.pop()).toBe(large);
    expect(Buffer.concat(segments).toString("hex")).toMatchInlineSnapshot(
      `"01c801190001800292a370757482a26964d30000000000000001a464617461c400"`,
    );
  });
});

describe("decoding", () => {
  it("refuses extensions, records, deep nesting, false lengths and odd keys", () => {
    const bad = [
      new Packr().pack(new Date()),
      new Packr({ useRecords: true }).pack({ a: 1 }),
      Buffer.alloc(100, 0x91),
      ...["ddffffffff", "c1", "810101", "0101", ""].map((hex) => Buffer.from(hex, "hex")),
      Buffer.concat([Buffer.from("dd00300000", "hex"), Buffer.alloc(0x300000, 0x80)]),
    ];
    for (const data of bad) expect(() => decode(data)).toThrow(ProtocolError);
    expect(() => encode(new Date())).toThrow(ProtocolError);
  });

  it("does not let a key set a prototype", () => {
    const value = decode(encode(JSON.parse('{"__proto__": {"admin": true}}')));
    expect(Object.getPrototypeOf(value)).toBe(Object.prototype);
  });

  it("inflates no further than the stated size, and the limit", () => {
    const bomb = deflateRawSync(encode(Buffer.alloc(1_000_000)));
    for (const stated of [5000, 1_000_005]) {
      const writer = new Writer(Buffer.alloc(20));
      for (const number of [bomb.length, stated, 0]) writer.varint(number);
      const body = Buffer.concat([writer.buffer.subarray(0, writer.position), bomb]);
      expect(() => decodeBody(body, 100_000)).toThrow(ProtocolError);
    }
  });
});

describe("a receiver's memory", () => {
  const part = (id: number, size: number, offset = 0): DataFrame => ({
    kind: "data",
    id,
    priority: 0,
    size,
    offset,
    data: Buffer.alloc(1),
  });

  it.each([
    ["over the limit", (n: number) => part(n, 2 ** 40)],
    ["overran flow control", (n: number) => part(n, 100_000)],
    ["too many gaps", (n: number) => part(0, 100_000, 2 * n)],
    ["too many messages are missing", (n: number) => part(2 * n, 1)],
    ["changed its size", (n: number) => part(0, 100 + n)],
  ])("is guarded: %s", (message, frameOf) => {
    const reassembler = new Reassembler(100_000, () => {});
    expect(() => {
      for (let n = 0; n < 5000; n++) reassembler.add(frameOf(n), 0);
    }).toThrow(message);
  });

  it("takes no packet twice, however many gaps it has forgotten", () => {
    const random = new SeededRandom(1);
    const received = new ReceivedPackets(0);
    const taken: number[] = [];
    for (let step = 0; step < 20_000; step++) {
      const number = Math.max(0, step - random.below(2 ** random.below(14)));
      if (received.isReplay(number)) continue;
      received.record(number, true, false, 0);
      taken.push(number);
    }
    expect(new Set(taken).size).toBe(taken.length);
    expect(taken.length).toBeGreaterThan(10_000);
  });

  it("keeps ranges as a plain set would", () => {
    const random = new SeededRandom(2);
    for (let round = 0; round < 100; round++) {
      const ranges = new RangeSet();
      const plain = new Array<boolean>(70).fill(false);
      for (let step = 0; step < 20; step++) {
        const start = random.below(60);
        const end = start + 1 + random.below(6);
        expect(ranges.covers(start, end)).toBe(plain.slice(start, end).every(Boolean));
        const removes = random.below(8) === 0;
        if (removes) ranges.removeBelow(start);
        else ranges.add(start, end);
        plain.fill(!removes, removes ? 0 : start, removes ? start : end);
        expect(ranges.count).toBe(plain.filter((has, index) => has && !plain[index - 1]).length);
      }
    }
  });
});

describe("fuzzing", () => {
  const value = ["echo", { list: [1, -70_000, 2n ** 40n, "é", null, undefined, 0.5], data: Buffer.alloc(300) }];

  it("of the parsers yields a value or a protocol error", () => {
    const random = new SeededRandom(3);
    const body = (content: unknown) => Buffer.concat(encodeBody(content).segments);
    const targets: [Buffer, (data: Buffer) => unknown][] = [
      [everyFrame(), parseFrames],
      [encode(value.map((item) => (typeof item === "string" ? item : item.list))), decode],
      [body(value), (data) => decodeBody(data, 10_000)],
      [body(Array(30).fill(value)), (data) => decodeBody(data.subarray(0, 200), 100_000)],
    ];
    for (const [sample, parse] of targets) {
      let refused = 0;
      for (let round = 0; round < 4000; round++) {
        try {
          parse(mutate(random, sample));
        } catch (error) {
          if (!(error instanceof ProtocolError)) throw error;
          refused++;
        }
      }
      expect(refused).toBeGreaterThan(100);
    }
  });

  it("of frames and calls by a peer with keys closes its own connection at worst", async () => {
    const world = new World();
    const { random, clock } = world;
    const service = { echo: { request: z.unknown(), reply: z.unknown() } };
    const reasons = new Set<string>();
    const connected = (connection: Connection) => {
      new Rpc(connection, clock, service, service, { echo: (request) => request });
      connection.onClose((reason) => reasons.add(reason));
    };
    await world.listen({ listener: { admit: async () => ({ accept: true, payload: NOTHING }), connected } });
    const request = Buffer.concat(seal(Kind.request, 1, encodeBody(value)));
    const cipher = new PacketCipher();
    for (let round = 0; round < 150; round++) {
      const socket = await world.clientHost.bind({ host: "0.0.0.0", port: 0 });
      const initiator = new Initiator(
        generateKeyPair(random),
        generateKeyPair(random),
        world.serverKeys.publicKey,
        greeting,
      );
      socket.send(initiator.hello, SERVER);
      const session = initiator.readAnswer(
        await clock.run(new Promise<Buffer>((resolve) => socket.onDatagram(resolve))),
      )!;
      for (let number = 0; number < 12; number++) {
        const writer = new Writer(cipher.draft);
        const isCall = number < 8;
        const data = mutate(random, isCall ? request : everyFrame().subarray(random.pick([0, 12]), -1));
        if (isCall) writeDataHeader(writer, { id: number, priority: 1, size: data.length }, 0, data.length);
        const length = writer.position + data.copy(cipher.draft, writer.position);
        socket.send(cipher.seal(session.sendKey, PacketType.sealed, session.peer.id, number, length), SERVER);
      }
    }
    const { connection } = await clock.run(
      (await world.clientEndpoint()).connect(SERVER, world.serverKeys.publicKey, NOTHING, { timeoutMs: 5000 }),
    );
    const rpc = new Rpc(connection, clock, service, {}, {});
    expect(await clock.run(rpc.call("echo", 5, { priority: 0 }).reply)).toBe(5);
    expect(reasons).toContain("protocol");
  });
});
