/** What a sealed packet holds. Every number is a varint. */
import { PRIORITIES } from "./limits.js";
import { ProtocolError, Reader, varintBytes, type Writer } from "./wire.js";

const PING = 1;
const ACK = 2;
const CANCEL = 3;
const REFUSE = 4;
const CLOSE = 5;
/** These three carry a priority in their low four bits. */
const WHOLE = 0x10;
const PART = 0x20;
const RAISE = 0x30;

const TICKS_PER_MS = 16;
export const MAX_ACK_RANGES = 48;

export interface AckFrame {
  readonly kind: "ack";
  /** Highest and lowest packet number of each range, descending. */
  readonly ranges: readonly number[];
  /** The newest packet that wanted an acknowledgement, when it came by the receiver's clock, and how long ago. */
  readonly timed: number;
  readonly arrivedMs: number;
  readonly heldMs: number;
}

export interface DataFrame {
  readonly kind: "data";
  readonly id: number;
  readonly priority: number;
  readonly size: number;
  readonly offset: number;
  readonly data: Buffer;
}

/** A sender cancels its message; a receiver refuses or raises it. All three are sent until acknowledged. */
export type ControlFrame =
  | { readonly kind: "cancel" | "refuse"; readonly id: number }
  | { readonly kind: "raise"; readonly id: number; readonly priority: number };

export type Frame = AckFrame | DataFrame | ControlFrame | { readonly kind: "ping" | "close" };

export function writeSignal(writer: Writer, kind: "ping" | "close"): void {
  writer.byte(kind === "ping" ? PING : CLOSE);
}

export function writeControl(writer: Writer, frame: ControlFrame): void {
  writer.byte(frame.kind === "raise" ? RAISE | frame.priority : frame.kind === "cancel" ? CANCEL : REFUSE);
  writer.varint(frame.id);
}

export function writeAck(writer: Writer, ack: AckFrame): void {
  let previous = ack.ranges[0] ?? 0;
  writer.byte(ACK);
  writer.varint(previous);
  writer.varint(previous - ack.timed);
  writer.varint(Math.round(ack.arrivedMs * TICKS_PER_MS));
  writer.varint(Math.round(ack.heldMs * TICKS_PER_MS));
  writer.varint(ack.ranges.length / 2);
  for (let index = 1; index < ack.ranges.length; index++) {
    const bound = ack.ranges[index] ?? 0;
    writer.varint(previous - bound);
    previous = bound;
  }
}

/** Writes the header for as many of `wanted` bytes as fit, and returns that count. The caller appends the bytes. */
export function writeDataHeader(
  writer: Writer,
  message: { readonly id: number; readonly priority: number; readonly size: number },
  offset: number,
  wanted: number,
): number {
  const { id, priority, size } = message;
  const whole = wanted === size && 1 + varintBytes(id) + varintBytes(size) + size <= writer.room;
  writer.byte((whole ? WHOLE : PART) | priority);
  writer.varint(id);
  writer.varint(size);
  if (whole) return size;
  writer.varint(offset);
  const length = Math.min(wanted, writer.room - varintBytes(writer.room));
  writer.varint(length);
  return length;
}

/** Throws `ProtocolError`. Data frames are views of `plain`. */
export function parseFrames(plain: Buffer): Frame[] {
  const reader = new Reader(plain);
  const frames: Frame[] = [];
  while (reader.left > 0) frames.push(parseFrame(reader));
  return frames;
}

function parseFrame(reader: Reader): Frame {
  const type = reader.byte();
  const priority = type % PRIORITIES;
  const family = type - priority;
  if (family === WHOLE || family === PART) {
    const id = reader.varint();
    const size = reader.varint();
    const offset = family === PART ? reader.varint() : 0;
    const length = family === PART ? reader.varint() : size;
    if (offset + length > size || (length === 0 && size > 0)) throw new ProtocolError("a part is outside its message");
    return { kind: "data", id, priority, size, offset, data: reader.bytes(length) };
  }
  if (family === RAISE) return { kind: "raise", id: reader.varint(), priority };
  if (type === ACK) return parseAck(reader);
  if (type === PING) return { kind: "ping" };
  if (type === CLOSE) return { kind: "close" };
  if (type === CANCEL) return { kind: "cancel", id: reader.varint() };
  if (type === REFUSE) return { kind: "refuse", id: reader.varint() };
  throw new ProtocolError(`unknown frame type ${type}`);
}

function parseAck(reader: Reader): AckFrame {
  let bound = reader.varint();
  const timed = bound - reader.varint();
  const arrivedMs = reader.varint() / TICKS_PER_MS;
  const heldMs = reader.varint() / TICKS_PER_MS;
  const count = reader.varint();
  if (count < 1 || count > MAX_ACK_RANGES) throw new ProtocolError(`an acknowledgement has ${count} ranges`);
  const ranges = [bound];
  while (ranges.length < 2 * count) {
    bound -= reader.varint();
    ranges.push(bound);
  }
  if (bound < 0 || timed < 0) throw new ProtocolError("an acknowledgement goes below zero");
  return { kind: "ack", ranges, timed, arrivedMs, heldMs };
}
