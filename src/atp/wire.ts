/** The peer sent something that no correct peer sends. */
export class ProtocolError extends Error {
  override readonly name = "ProtocolError";
}

/** Seven bits to a byte, so numbers stay below 2^49. */
export const MAX_VARINT_BYTES = 7;

export class Writer {
  position = 0;

  constructor(
    readonly buffer: Buffer,
    public limit: number = buffer.length,
  ) {}

  get room(): number {
    return this.limit - this.position;
  }

  byte(value: number): void {
    this.buffer[this.position++] = value;
  }

  varint(value: number): void {
    let rest = value;
    for (; rest >= 128; rest = Math.floor(rest / 128)) this.byte((rest & 127) | 128);
    this.byte(rest);
  }
}

export function varintBytes(value: number): number {
  let bytes = 1;
  for (let limit = 128; value >= limit; limit *= 128) bytes++;
  return bytes;
}

/** Throws `ProtocolError` rather than read past the end. */
export class Reader {
  position = 0;

  constructor(readonly buffer: Buffer) {}

  get left(): number {
    return this.buffer.length - this.position;
  }

  byte(): number {
    const value = this.buffer[this.position++];
    if (value === undefined) throw new ProtocolError("the data ends too soon");
    return value;
  }

  varint(): number {
    let value = 0;
    for (let index = 0, scale = 1; index < MAX_VARINT_BYTES; index++, scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw new ProtocolError("a number is too long");
  }

  skip(count: number): void {
    if (count > this.left) throw new ProtocolError("the data ends too soon");
    this.position += count;
  }

  /** A view, not a copy. */
  bytes(count: number): Buffer {
    this.skip(count);
    return this.buffer.subarray(this.position - count, this.position);
  }
}
