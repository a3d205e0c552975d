import sodium from "sodium-native";
import { expect, test } from "vitest";
import { SeededRandom } from "../platform/simulated/seeded-random.js";
import { bulkCipher } from "./bulk-cipher.js";
import { MAX_DATAGRAM_BYTES } from "./limits.js";
import { MAX_PLAIN_BYTES, PacketCipher, PacketType, PREFIX_BYTES, SEAL_BYTES } from "./packet.js";
import { World } from "./testing/pair.js";
import { joinInPlace, linkBytesFor, TrainYard, wholeTrainBytes } from "./train.js";

const MB = 2 ** 20;

function carsOf(packet: Buffer) {
  const run = Buffer.from(new TrainYard().cut(packet));
  const count = Math.ceil(run.length / MAX_DATAGRAM_BYTES);
  return Array.from({ length: count }, (_, n) => run.subarray(n * MAX_DATAGRAM_BYTES, (n + 1) * MAX_DATAGRAM_BYTES));
}

test("cars join in any order, with repeats, strays and other trains between them", () => {
  const random = new SeededRandom(1);
  const yard = new TrainYard();
  for (let round = 0; round < 100; round++) {
    const packets = [1, 1 + random.below(60_000), 1 + random.below(3000)].map((more) =>
      random.bytes(SEAL_BYTES + MAX_PLAIN_BYTES + more),
    );
    const cars = packets.flatMap((packet) => {
      const own = carsOf(packet);
      expect(own.reduce((sum, car) => sum + car.length + 28, 0)).toBe(linkBytesFor(packet.length - SEAL_BYTES));
      return own;
    });
    cars.push(random.pick(cars), random.bytes(7 + random.below(1226)));
    const joined = new Set<string>();
    while (cars.length > 0) {
      const packet = yard.join(cars.splice(random.below(cars.length), 1)[0] as Buffer);
      if (packet) joined.add(packet.toString("base64"));
    }
    expect(joined).toEqual(new Set(packets.map((packet) => packet.toString("base64"))));
  }
});

test("a train that arrives in one piece is joined in place, and one with a car missing or out of turn is not", () => {
  const random = new SeededRandom(3);
  for (let round = 0; round < 100; round++) {
    const packet = random.bytes(SEAL_BYTES + MAX_PLAIN_BYTES + 1 + random.below(60_000));
    const next = Buffer.from(packet);
    next[PREFIX_BYTES]++;
    const [cars, others] = [carsOf(packet), carsOf(next)];
    const run = Buffer.concat(cars);
    const missing = 1 + random.below(cars.length - 1);
    expect(wholeTrainBytes(Buffer.concat(cars.slice(0, missing)))).toBe(0);
    expect(wholeTrainBytes(Buffer.concat([...cars.slice(0, missing), ...others.slice(missing)]))).toBe(0);
    expect(wholeTrainBytes(Buffer.concat([...cars.slice(1), ...others]))).toBe(0);
    expect(wholeTrainBytes(run)).toBe(run.length);
    expect(joinInPlace(run).equals(packet)).toBe(true);
  }
});

test("OpenSSL seals a long packet as libsodium would", () => {
  const random = new SeededRandom(4);
  const [key, nonce, plain] = [random.bytes(32), random.bytes(12), random.bytes(50_001)];
  const [ours, theirs] = [Buffer.alloc(50_017), Buffer.alloc(50_017)];
  bulkCipher()?.seal(ours, plain, nonce, key);
  sodium.crypto_aead_chacha20poly1305_ietf_encrypt(theirs, plain, null, null, nonce, key);
  expect(ours.equals(theirs)).toBe(true);
  expect(() => bulkCipher()?.seal(ours.subarray(1), plain, nonce, key)).toThrow("could not be encrypted");
});

test("a long packet opens as it was sealed, and not with any byte changed", () => {
  const random = new SeededRandom(2);
  const [cipher, key, plain] = [new PacketCipher(), random.bytes(32), random.bytes(50_000)];
  cipher.draft.set(plain);
  const packet = Buffer.from(cipher.seal(key, PacketType.car, 1, 2, plain.length));
  expect(packet.includes(plain.subarray(0, 16))).toBe(false);
  expect(cipher.open(key, packet)?.equals(plain)).toBe(true);
  for (const at of [0, 8, 12, 30_000, packet.length - 1]) {
    const changed = Buffer.from(packet);
    changed[at] ^= 1;
    expect(cipher.open(key, changed)).toBeUndefined();
  }
});

test("a car that is cut short is ignored", () => {
  for (let length = 7; length < 20; length++) expect(new TrainYard().join(Buffer.alloc(length, 2))).toBeUndefined();
});

/** Returns the part of the datagrams that were cars. */
async function transfer(link: string, megabytes: number, halfway: (world: World) => void = () => {}) {
  const world = new World(link);
  const { client, server } = await world.pair();
  const counts = { cars: 0, all: 0, longest: 0 };
  world.tap = (datagram) => {
    counts.all++;
    counts.longest = Math.max(counts.longest, datagram.length);
    if (datagram[0] >= PacketType.car) counts.cars++;
  };
  const data = world.random.bytes(MB);
  let intact = 0;
  server.onMessage((message) => {
    if (message.data.equals(data) && ++intact === megabytes / 2) halfway(world);
  });
  for (let count = 0; count < megabytes; count++) client.send(data, { priority: 4 });
  await world.until(() => intact === megabytes);
  expect(counts.longest).toBe(MAX_DATAGRAM_BYTES);
  return counts.cars / counts.all;
}

test("a fast, clean link carries trains, and slow or lossy ones next to none", async () => {
  expect(await transfer("lan", 20)).toBeGreaterThan(0.6);
  expect(await transfer("1MB/s,20ms", 2)).toBe(0);
  expect(await transfer("lan,loss=2%", 16)).toBeLessThan(0.05);
});

test("every byte arrives when a link that carried trains turns bad", async () => {
  const faults = { loss: 0.05, duplicate: 0.1, reorderMs: 2, corrupt: 0.01 };
  expect(await transfer("lan", 16, (world) => world.clientHost.disturb(faults))).toBeGreaterThan(0.2);
});
