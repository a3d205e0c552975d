import { createRequire } from "node:module";
import { crc32 as zlibCrc32 } from "node:zlib";

/** Below this, the call costs more than the bytes. */
const MIN_FAST_BYTES = 8 * 1024;

type Crc = (data: Uint8Array, previous: number) => number;

let fast: Crc | undefined;

/** Node's zlib does not use carry-less multiplication, which is three times as fast. Not every processor has the library. */
function loadFast(): Crc {
  const require = createRequire(import.meta.url);
  try {
    return (require("@node-rs/crc32") as { crc32: Crc }).crc32;
  } catch {
    return zlibCrc32;
  }
}

/** The CRC-32 of `data`, or of what gave `previous` and then `data`. */
export function crc32(data: Uint8Array, previous = 0): number {
  if (data.length < MIN_FAST_BYTES) return zlibCrc32(data, previous);
  fast ??= loadFast();
  return fast(data, previous);
}
