/**
 * An RPC message: its kind, the call's number, and for most kinds a body. Large buffers follow the body's MessagePack as
 * they are, uncopied; an empty buffer marks the place of each. The MessagePack is deflated when that pays.
 */
import { deflateRawSync, inflateRawSync } from "node:zlib";
import { decode, encode, MAX_DEPTH, MAX_VALUES } from "./encoding.js";
import { MAX_VARINT_BYTES, ProtocolError, Reader, Writer } from "./wire.js";

export const Kind = { request: 1, reply: 2, error: 3, raise: 4, cancel: 5 } as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

const OUT_OF_LINE_BYTES = 256;
const DEFLATE_FROM_BYTES = 384;
/** Beside its buffers, it must be this large to matter. */
const DEFLATE_FROM_PART = 1 / 100;
const EMPTY = Buffer.alloc(0);

export interface Envelope {
  readonly kind: number;
  readonly id: number;
  readonly body: Buffer;
}

export interface Body {
  readonly segments: readonly Buffer[];
  /** With its envelope, and before deflation: what the receiver's limit applies to. */
  readonly bytes: number;
}

export function seal(kind: Kind, id: number, body?: Body): Buffer[] {
  const writer = new Writer(Buffer.allocUnsafe(1 + MAX_VARINT_BYTES));
  writer.byte(kind);
  writer.varint(id);
  return [writer.buffer.subarray(0, writer.position), ...(body?.segments ?? [])];
}

export function unseal(message: Buffer): Envelope {
  const reader = new Reader(message);
  return { kind: reader.byte(), id: reader.varint(), body: reader.bytes(reader.left) };
}

export function encodeBody(value: unknown): Body {
  const buffers: Buffer[] = [];
  const packed = encode(
    replaceBuffers(value, 0, (buffer) => {
      if (buffer.length > 0 && buffer.length < OUT_OF_LINE_BYTES) return buffer;
      buffers.push(buffer);
      return EMPTY;
    }),
  );
  const bufferBytes = buffers.reduce((sum, buffer) => sum + buffer.length, 0);
  const deflated =
    packed.length >= Math.max(DEFLATE_FROM_BYTES, bufferBytes * DEFLATE_FROM_PART)
      ? deflateRawSync(packed, { level: 1 })
      : packed;
  const inline = deflated.length < 0.9 * packed.length ? deflated : packed;
  const writer = new Writer(Buffer.allocUnsafe((3 + buffers.length) * MAX_VARINT_BYTES));
  writer.varint(inline.length);
  writer.varint(inline === packed ? 0 : packed.length);
  writer.varint(buffers.length);
  for (const buffer of buffers) writer.varint(buffer.length);
  const bytes = 1 + MAX_VARINT_BYTES + packed.length + bufferBytes;
  return { segments: [writer.buffer.subarray(0, writer.position), inline, ...buffers], bytes: bytes + writer.position };
}

/** Buffers in the value are views of `body`. `bytes` is its size once inflated. Throws `ProtocolError`. */
export function decodeBody(body: Buffer, maxBytes: number): { value: unknown; bytes: number } {
  const reader = new Reader(body);
  const inlineBytes = reader.varint();
  const inflatedBytes = reader.varint();
  const count = reader.varint();
  const bytes = body.length + (inflatedBytes > 0 ? inflatedBytes - inlineBytes : 0);
  if (bytes > maxBytes || count > Math.min(reader.left, MAX_VALUES)) throw new ProtocolError("a body is too large");
  const lengths = Array.from({ length: count }, () => reader.varint());
  const inline = reader.bytes(inlineBytes);
  let value = decode(inflatedBytes > 0 ? inflate(inline, inflatedBytes) : inline);
  let used = 0;
  if (count > 0)
    value = replaceBuffers(value, 0, (buffer) => (buffer.length > 0 ? buffer : reader.bytes(lengths[used++] ?? 0)));
  if (used !== count || reader.left > 0) throw new ProtocolError("a body's buffers do not match their places");
  return { value, bytes };
}

function inflate(data: Buffer, maxOutputLength: number): Buffer {
  try {
    return inflateRawSync(data, { maxOutputLength });
  } catch {
    throw new ProtocolError("a body does not inflate to its stated size");
  }
}

/** Visits buffers in MessagePack's order, and copies only the arrays and objects in which something changed. */
function replaceBuffers(value: unknown, depth: number, replace: (buffer: Buffer) => Buffer): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (Buffer.isBuffer(value)) return replace(value);
  if (value instanceof Uint8Array) return replace(Buffer.from(value.buffer, value.byteOffset, value.length));
  if (depth >= MAX_DEPTH) throw new ProtocolError(`values nest more than ${MAX_DEPTH} deep`);
  if (Array.isArray(value)) {
    let items: unknown[] = value;
    for (let index = 0; index < value.length; index++) {
      const item = replaceBuffers(value[index], depth + 1, replace);
      if (item === value[index]) continue;
      if (items === value) items = value.slice();
      items[index] = item;
    }
    return items;
  }
  const original = value as Record<string, unknown>;
  let fields = original;
  for (const key of Object.keys(original)) {
    const field = replaceBuffers(original[key], depth + 1, replace);
    if (field === original[key]) continue;
    if (fields === original) fields = { ...original };
    fields[key] = field;
  }
  return fields;
}
