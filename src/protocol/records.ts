/** MessagePack for what a client or a server stores. It is their own, so it skips the checks that a peer's messages get. */
import { codec } from "../atp/encoding.js";

export function encodeRecord(value: unknown): Buffer {
  return Buffer.from(codec.pack(value));
}

/** Buffers in the result are views of `data`. */
export function decodeRecord(data: Buffer): unknown {
  // msgpackr leaves a property on the buffer that it reads, so it gets a view of its own.
  return codec.unpack(data.subarray());
}

/** Several that lie end to end, which costs far less than one by one. */
export function decodeRecords(joined: Buffer): unknown[] {
  return codec.unpackMultiple(joined.subarray()) as unknown[];
}
