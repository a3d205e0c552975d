/** MessagePack with plain maps, for RPC and for stored records. Only the plain types of the format are read. */
import { Packr } from "msgpackr";
import { ProtocolError, Reader } from "./wire.js";

export const MAX_DEPTH = 32;
/** One byte can stand for a whole object, so the count is bounded apart from the size. */
export const MAX_VALUES = 2_000_000;

export const codec = new Packr({
  useRecords: false,
  mapsAsObjects: true,
  variableMapSize: true,
  int64AsType: "bigint",
});

/** A bigint stays a bigint, a Buffer a Buffer, and an undefined property undefined. Throws on what `decode` refuses. */
export function encode(value: unknown): Buffer {
  const data = Buffer.from(codec.pack(value));
  new Checker(data).checkAll();
  return data;
}

/** Buffers in the result are views of `data`. */
export function decode(data: Buffer): unknown {
  new Checker(data).checkAll();
  // msgpackr leaves a property on the buffer that it reads, so it gets a view of its own.
  return codec.unpack(data.subarray());
}

/** Walks the bytes before msgpackr does, since that would act on extensions, records and any declared length. */
class Checker extends Reader {
  private values = 0;

  checkAll(): void {
    this.checkValue(0);
    if (this.left > 0) throw new ProtocolError("bytes follow the MessagePack value");
  }

  private checkValue(depth: number): void {
    if (++this.values > MAX_VALUES) throw new ProtocolError(`more than ${MAX_VALUES} values`);
    const tag = this.byte();
    if (tag < 0x80 || tag >= 0xe0 || tag === 0xc0 || tag === 0xc2 || tag === 0xc3) return;
    if (tag < 0x90) this.checkItems(tag & 15, true, depth);
    else if (tag < 0xa0) this.checkItems(tag & 15, false, depth);
    else if (tag < 0xc0) this.skip(tag & 31);
    else if (tag >= 0xc4 && tag <= 0xc6) this.skip(this.count(1 << (tag - 0xc4)));
    else if (tag === 0xca || tag === 0xcb) this.skip(4 << (tag - 0xca));
    else if (tag >= 0xcc && tag <= 0xd3) this.skip(1 << (tag & 3));
    else if (tag >= 0xd9 && tag <= 0xdb) this.skip(this.count(1 << (tag - 0xd9)));
    else if (tag >= 0xdc) this.checkItems(this.count(2 << (tag & 1)), tag >= 0xde, depth);
    else if (!this.isUndefined(tag)) throw new ProtocolError("MessagePack extensions are not accepted");
  }

  /** The one extension that is taken. */
  private isUndefined(tag: number): boolean {
    return tag === 0xd4 && this.byte() === 0 && this.byte() === 0;
  }

  private checkItems(count: number, isMap: boolean, depth: number): void {
    if (depth >= MAX_DEPTH) throw new ProtocolError(`values nest more than ${MAX_DEPTH} deep`);
    for (let index = 0; index < count; index++) {
      if (isMap) {
        const tag = this.buffer[this.position] ?? 0;
        if (tag >> 5 !== 0b101 && (tag < 0xd9 || tag > 0xdb)) throw new ProtocolError("a map's key is not a string");
        this.checkValue(depth + 1);
      }
      this.checkValue(depth + 1);
    }
  }

  private count(bytes: number): number {
    this.skip(bytes);
    return this.buffer.readUIntBE(this.position - bytes, bytes);
  }
}
