/**
 * On a fast, clean link the cost of a packet is the limit, not its bytes. A *train* is one long sealed packet that crosses as
 * several ordinary datagrams, its *cars*, which the kernel can send and receive in one call. It is sealed, acknowledged and
 * lost as a whole, so trains are only as long as loss is rare.
 */
import { DATAGRAM_OVERHEAD_BYTES, MAX_DATAGRAM_BYTES, MAX_TRAIN_CARS } from "./limits.js";
import { connectionIdOf, HEADER_BYTES, MAX_PLAIN_BYTES, PREFIX_BYTES, packetNumberOf, SEAL_BYTES } from "./packet.js";

/** The packet's header, then the car's index and the count of cars. */
const CAR_HEADER_BYTES = HEADER_BYTES + 2;
const CAR_LOAD_BYTES = MAX_DATAGRAM_BYTES - CAR_HEADER_BYTES;
/** How long an urgent message may have to wait behind a train. */
const TRAIN_MS = 1;
const TRAINS_PER_WINDOW = 4;
/** Each car needs this many datagrams to have crossed between losses, so under 1% of trains are lost. */
const CLEAN_DATAGRAMS_PER_CAR = 128;
const MAX_UNFINISHED_TRAINS = 32;

/** How many datagrams carry a packet of this many bytes of frames. */
function carsFor(plainBytes: number): number {
  return plainBytes <= MAX_PLAIN_BYTES ? 1 : Math.ceil((plainBytes + SEAL_BYTES - HEADER_BYTES) / CAR_LOAD_BYTES);
}

/** The size of all those datagrams together. */
function datagramBytesFor(plainBytes: number): number {
  const cars = carsFor(plainBytes);
  return plainBytes + SEAL_BYTES + (cars > 1 ? cars * CAR_HEADER_BYTES - HEADER_BYTES : 0);
}

/** What the link is charged for it. */
export function linkBytesFor(plainBytes: number): number {
  return datagramBytesFor(plainBytes) + carsFor(plainBytes) * DATAGRAM_OVERHEAD_BYTES;
}

/** Decides how long one connection's packets may be. */
export class TrainLength {
  private cleanDatagrams = 0;

  onDelivered(bytes: number): void {
    const most = 2 * MAX_TRAIN_CARS * CLEAN_DATAGRAMS_PER_CAR;
    this.cleanDatagrams = Math.min(most, this.cleanDatagrams + bytes / MAX_DATAGRAM_BYTES);
  }

  onLost(): void {
    this.cleanDatagrams /= 2;
  }

  onNewPath(): void {
    this.cleanDatagrams = 0;
  }

  /** The room for frames. */
  plainBytes(bytesPerMs: number, windowBytes: number): number {
    const affordable = Math.min(bytesPerMs * TRAIN_MS, windowBytes / TRAINS_PER_WINDOW) / MAX_DATAGRAM_BYTES;
    const cars = Math.floor(Math.min(MAX_TRAIN_CARS, affordable, this.cleanDatagrams / CLEAN_DATAGRAMS_PER_CAR));
    return cars > 1 ? cars * CAR_LOAD_BYTES - (SEAL_BYTES - HEADER_BYTES) : MAX_PLAIN_BYTES;
  }
}

/** The length of the train with which some full datagrams begin, if all its cars are there in order, or 0. */
export function wholeTrainBytes(run: Buffer): number {
  const count = run[HEADER_BYTES + 1] ?? 0;
  if (count < 2 || count > MAX_TRAIN_CARS) return 0;
  // The cars of another train would differ in the lowest byte of their packet number, or else fail the packet's tag.
  for (let index = 0, at = 0; index < count; index++, at += MAX_DATAGRAM_BYTES)
    if (run[at + HEADER_BYTES] !== index || run[at + PREFIX_BYTES] !== run[PREFIX_BYTES]) return 0;
  return run.length > (count - 1) * MAX_DATAGRAM_BYTES + CAR_HEADER_BYTES
    ? Math.min(run.length, count * MAX_DATAGRAM_BYTES)
    : 0;
}

/** Turns a whole train into its packet, in the same memory. */
export function joinInPlace(train: Buffer): Buffer {
  let end = HEADER_BYTES;
  for (let at = 0; at < train.length; at += MAX_DATAGRAM_BYTES) {
    const carEnd = Math.min(train.length, at + MAX_DATAGRAM_BYTES);
    train.copyWithin(end, at + CAR_HEADER_BYTES, carEnd);
    end += carEnd - at - CAR_HEADER_BYTES;
  }
  return train.subarray(0, end);
}

/** Cuts one endpoint's long packets into cars, and joins the cars that arrive. Each result lasts until the next call. */
export class TrainYard {
  private outgoing: Buffer | undefined;
  /** The most recently begun comes last. */
  private readonly incoming: Unfinished[] = [];

  /** The cars, end to end. All but the last are `MAX_DATAGRAM_BYTES` long. */
  cut(packet: Buffer): Buffer {
    this.outgoing ??= Buffer.alloc(MAX_TRAIN_CARS * MAX_DATAGRAM_BYTES);
    const { outgoing } = this;
    const count = carsFor(packet.length - SEAL_BYTES);
    outgoing.set(packet);
    for (let index = count - 1; index >= 0; index--) {
      const [at, from] = [index * MAX_DATAGRAM_BYTES, HEADER_BYTES + index * CAR_LOAD_BYTES];
      outgoing.copyWithin(at + CAR_HEADER_BYTES, from, Math.min(packet.length, from + CAR_LOAD_BYTES));
      outgoing.copyWithin(at, 0, HEADER_BYTES);
      outgoing[at + HEADER_BYTES] = index;
      outgoing[at + HEADER_BYTES + 1] = count;
    }
    return outgoing.subarray(0, datagramBytesFor(packet.length - SEAL_BYTES));
  }

  /** Returns the packet that `car` completes. Nothing of it has been authenticated yet. */
  join(car: Buffer): Buffer | undefined {
    const [index, count] = [car[HEADER_BYTES] ?? 0, car[HEADER_BYTES + 1] ?? 0];
    const isLast = index === count - 1;
    if (index >= count || count < 2 || count > MAX_TRAIN_CARS) return undefined;
    if (!isLast && car.length < MAX_DATAGRAM_BYTES) return undefined;
    const train = this.trainOf(car, count);
    if (train.present[index]) return undefined;
    const at = HEADER_BYTES + index * CAR_LOAD_BYTES;
    train.packet.set(car.subarray(CAR_HEADER_BYTES), at);
    train.present[index] = 1;
    if (isLast) train.bytes = at + car.length - CAR_HEADER_BYTES;
    return --train.missing === 0 ? train.packet.subarray(0, train.bytes) : undefined;
  }

  private trainOf(car: Buffer, count: number): Unfinished {
    const { incoming } = this;
    const [id, number] = [connectionIdOf(car), packetNumberOf(car)];
    for (let index = incoming.length - 1; index >= 0; index--) {
      const train = incoming[index] as Unfinished;
      if (train.number === number && train.id === id && train.count === count && train.missing > 0) return train;
    }
    const finished = incoming.findLastIndex((train) => train.missing === 0);
    const mustReuse = finished >= 0 || incoming.length >= MAX_UNFINISHED_TRAINS;
    const old = mustReuse ? incoming.splice(Math.max(0, finished), 1)[0] : undefined;
    const packet = old?.packet ?? Buffer.alloc(HEADER_BYTES + MAX_TRAIN_CARS * CAR_LOAD_BYTES);
    const present = old?.present.fill(0) ?? new Uint8Array(MAX_TRAIN_CARS);
    car.copy(packet, 0, 0, HEADER_BYTES);
    const train = { id, number, count, missing: count, bytes: 0, packet, present };
    incoming.push(train);
    return train;
  }
}

interface Unfinished {
  readonly id: number;
  readonly number: number;
  readonly count: number;
  readonly packet: Buffer;
  readonly present: Uint8Array;
  missing: number;
  bytes: number;
}
