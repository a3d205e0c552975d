/** A key, and its new value or undefined to delete it. */
export type Write = readonly [key: string, value: Buffer | undefined];
export type Row = readonly [key: string, value: Buffer];

export interface Range {
  /** The first key, inclusive. */
  readonly from: string;
  /** The end, exclusive. */
  readonly to: string;
  readonly limit?: number;
  readonly reverse?: boolean;
}

/** An ordered key-value store. Keys are strings of code units 1 to 255, ordered by code unit. */
export interface Database {
  get(key: string): Buffer | undefined;
  scan(range: Range): Row[];
  /** The values that a forward `scan` would give, end to end, and its last key. Undefined if there are none. */
  join(range: Omit<Range, "reverse">): Row | undefined;
  /**
   * Atomic, and in order. Survives the death of the process at once, and power loss after `sync`. `writes` is iterated
   * while no other process can write, so a generator can check rows first, and throw to write nothing.
   */
  write(writes: Iterable<Write>): void;
  sync(): Promise<void>;
  /** Describes any damage to the store's own structure. */
  verify(): string[];
  close(): void;
}

/** The range of all keys that start with `prefix`, whose last code unit must be below 255. */
export function prefixRange(prefix: string): Range {
  return { from: prefix, to: prefix.slice(0, -1) + String.fromCharCode(prefix.charCodeAt(prefix.length - 1) + 1) };
}

const DIGITS = Buffer.from("0123456789abcdefghijklmnopqrstuv");

function digit(bits: number, place: number): number {
  return DIGITS[(bits >> (5 * place)) & 31] as number;
}

/** A safe, non-negative integer as 11 digits in base 32, which sort as the number does. `toString` is many times slower. */
export function numberKey(value: number): string {
  const high = Math.floor(value / 2 ** 30);
  const low = value - high * 2 ** 30;
  return String.fromCharCode(
    digit(high, 4),
    digit(high, 3),
    digit(high, 2),
    digit(high, 1),
    digit(high, 0),
    digit(low, 5),
    digit(low, 4),
    digit(low, 3),
    digit(low, 2),
    digit(low, 1),
    digit(low, 0),
  );
}

export function parseNumberKey(key: string): number {
  return Number.parseInt(key, 32);
}
