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

/** Several at once, which costs far less than one by one. */
export function decodeRecords(records: readonly Buffer[]): unknown[] {
  return records.length === 0 ? [] : (codec.unpackMultiple(Buffer.concat(records)) as unknown[]);
}
