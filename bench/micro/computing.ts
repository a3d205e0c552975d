/** The paths that only compute. */
import { createHash } from "node:crypto";
import { type AckFrame, type Frame, parseFrames, writeAck, writeDataHeader } from "../../dist/atp/frames.js";
import { MAX_DATAGRAM_BYTES } from "../../dist/atp/limits.js";
import { MAX_PLAIN_BYTES, PacketCipher, PacketType } from "../../dist/atp/packet.js";
import { TrainYard } from "../../dist/atp/train.js";
import { Writer } from "../../dist/atp/wire.js";
import { AVERAGE_CHUNK_BYTES, chunkEnds, hashChunk, packChunk, unpackChunk } from "../../dist/chunks/index.js";
import { KB, MB, noise, prose } from "../../dist/lab/workloads/contents.js";
import { type Case, caseOf, type Suite } from "./case.js";

const TRAIN_BYTES = 60 * KB;

function frameCases(): Case[] {
  const data = noise(1100);
  const ack: AckFrame = {
    kind: "ack",
    ranges: [90_000, 89_990, 89_980, 80_000],
    timed: 90_000,
    arrivedMs: 5,
    heldMs: 1,
  };
  const draft = Buffer.alloc(MAX_PLAIN_BYTES);
  const write = (): Buffer => {
    const writer = new Writer(draft);
    writeAck(writer, ack);
    writeDataHeader(writer, { id: 1000, priority: 4, size: MB }, 64 * KB, data.length);
    return draft.subarray(0, writer.position + data.copy(draft, writer.position));
  };
  const plain = Buffer.from(write());
  const isRight = ([first, second]: Frame[]): boolean =>
    first?.kind === "ack" &&
    `${first.ranges}` === `${ack.ranges}` &&
    second?.kind === "data" &&
    second.data.equals(data);
  return [
    caseOf("Write an acknowledgement and data", plain.length, write, (written) => isRight(parseFrames(written))),
    caseOf("Parse them", plain.length, () => parseFrames(plain), isRight),
  ];
}

function trainCases(): Case[] {
  const [yard, packet] = [new TrainYard(), noise(TRAIN_BYTES)];
  const carsOf = (run: Buffer): Buffer[] =>
    Array.from({ length: Math.ceil(run.length / MAX_DATAGRAM_BYTES) }, (_, index) =>
      run.subarray(index * MAX_DATAGRAM_BYTES, (index + 1) * MAX_DATAGRAM_BYTES),
    );
  const join = (cars: readonly Buffer[]): Buffer | undefined => {
    let joined: Buffer | undefined;
    for (const car of cars) joined = yard.join(car);
    return joined;
  };
  const isRight = (joined: Buffer | undefined): boolean => joined?.equals(packet) ?? false;
  const cut = (): Buffer => yard.cut(packet);
  const cars = carsOf(Buffer.from(cut()));
  return [
    caseOf(`Cut a train of ${cars.length} cars`, packet.length, cut, (run) => isRight(join(carsOf(run)))),
    caseOf("Join it", packet.length, () => join(cars), isRight),
  ];
}

function cipherCases(what: string, bytes: number): Case[] {
  const [cipher, key, plain] = [new PacketCipher(), noise(32, 2), noise(bytes)];
  plain.copy(cipher.draft);
  let number = 0;
  const seal = (): Buffer => cipher.seal(key, PacketType.sealed, 1, number++, bytes);
  const sealed = Buffer.from(seal());
  const isRight = (opened: Buffer | undefined): boolean => opened?.equals(plain) ?? false;
  return [
    caseOf(`Seal ${what}`, bytes, seal, (packet) => isRight(cipher.open(key, packet))),
    caseOf(`Open ${what}`, bytes, () => cipher.open(key, sealed), isRight),
  ];
}

function chunkCases(): Case[] {
  const [data, random, text] = [noise(MB), noise(AVERAGE_CHUNK_BYTES), prose(AVERAGE_CHUNK_BYTES)];
  const digest = createHash("sha256").update(random).digest();
  const packing = (name: string, chunk: Buffer): Case =>
    caseOf(
      name,
      chunk.length,
      () => packChunk(chunk, true),
      (result) => unpackChunk(result).equals(chunk),
    );
  const packed = packChunk(text, true);
  return [
    caseOf(
      "Find the boundaries in 1 MB",
      data.length,
      () => [...chunkEnds(data, true)],
      (ends) => ends.length > 1 && ends.at(-1) === data.length,
    ),
    caseOf("Hash a chunk", random.length, () => hashChunk(random), digest.equals.bind(digest)),
    packing("Hash and pack a random chunk", random),
    packing("Hash and pack a chunk of text", text),
    caseOf("Unpack and verify it", text.length, () => unpackChunk(packed), text.equals.bind(text)),
  ];
}

export const COMPUTING: readonly Suite[] = [
  { name: "packets", run: (measure) => measure([...frameCases(), ...trainCases()]) },
  {
    name: "encryption",
    run: (measure) => measure([...cipherCases("a datagram", MAX_PLAIN_BYTES), ...cipherCases("a train", TRAIN_BYTES)]),
  },
  { name: "chunks", run: (measure) => measure(chunkCases()) },
];
