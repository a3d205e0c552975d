/** The layout of a pack, which is the same in every back end, so that packs can be copied between them as they are. */
import { HASH_BYTES, MAX_CHUNK_BYTES, type PackedChunk } from "../../chunks/chunk.js";
import type { Random } from "../../platform/random.js";
import { CHUNK_HEADER_BYTES, type ChunkLocation, type PackEntry } from "./chunk-store.js";

export const MAGIC = Buffer.from("MFSPACK1");
/** Bounds the entries that `seal` returns at once. */
export const MAX_PACK_CHUNKS = 65_536;
const PACK_NAME = /^[0-9a-f]{12}\.pack$/;

export function randomPack(random: Random): number {
  return random.bytes(6).readUIntBE(0, 6);
}

/** The number after `pack`. */
export function nextPack(pack: number): number {
  return (pack + 1) % 2 ** 48;
}

export function packName(pack: number): string {
  return `${pack.toString(16).padStart(12, "0")}.pack`;
}

/** Undefined if the name is not that of a pack. */
export function parsePackName(name: string): number | undefined {
  return PACK_NAME.test(name) ? Number.parseInt(name, 16) : undefined;
}

export function entryBytes(chunks: readonly PackedChunk[]): number {
  return chunks.reduce((sum, chunk) => sum + CHUNK_HEADER_BYTES + chunk.data.length, 0);
}

/** The entries of `chunks`, as parts that go end to end. */
export function encodeEntries(chunks: readonly PackedChunk[]): Buffer[] {
  const parts: Buffer[] = [];
  for (const { hash, size, data } of chunks) {
    const header = Buffer.allocUnsafe(CHUNK_HEADER_BYTES);
    header.set(hash);
    header.writeUInt32LE(data.length, header.writeUInt32LE(size, HASH_BYTES));
    parts.push(header, data);
  }
  return parts;
}

/** Where the chunks are, once their entries lie at `position` in `pack`. */
export function locationsOf(chunks: readonly PackedChunk[], pack: number, position: number): ChunkLocation[] {
  let end = position;
  return chunks.map(({ data: { length } }) => {
    end += CHUNK_HEADER_BYTES + length;
    return { pack, offset: end - length, length };
  });
}

/** The entries of a pack of `end` bytes, up to any damage. `fill` copies from it. */
export function decodeEntries(pack: number, end: number, fill: (into: Buffer, position: number) => void): PackEntry[] {
  const entries: PackEntry[] = [];
  for (let at = MAGIC.length; at + CHUNK_HEADER_BYTES <= end; ) {
    const header = Buffer.allocUnsafe(CHUNK_HEADER_BYTES);
    fill(header, at);
    const size = header.readUInt32LE(HASH_BYTES);
    const length = header.readUInt32LE(HASH_BYTES + 4);
    const offset = at + CHUNK_HEADER_BYTES;
    if (length === 0 || length > size || size > MAX_CHUNK_BYTES || offset + length > end) break;
    entries.push({ hash: header.subarray(0, HASH_BYTES), size, location: { pack, offset, length } });
    at = offset + length;
  }
  return entries;
}

/** A range of one pack that serves several of a read's locations. */
export interface Span {
  readonly pack: number;
  readonly start: number;
  end: number;
  /** Each location, with its place in the request. */
  readonly members: [index: number, location: ChunkLocation][];
}

/** Covers locations with few spans, by taking in gaps of up to `gapBytes`. */
export function spansOf(locations: readonly ChunkLocation[], gapBytes: number): Span[] {
  const spans: Span[] = [];
  for (const member of [...locations.entries()].sort(([, a], [, b]) => a.pack - b.pack || a.offset - b.offset)) {
    const { pack, offset, length } = member[1];
    const last = spans.at(-1);
    if (last?.pack === pack && offset <= last.end + gapBytes) {
      last.end = Math.max(last.end, offset + length);
      last.members.push(member);
    } else spans.push({ pack, start: offset, end: offset + length, members: [member] });
  }
  return spans;
}

/** Puts each member's data in its place in `results`. `bytes` is what the pack has of the span, which may be less. */
export function distribute(span: Span, bytes: Buffer | undefined, results: (Buffer | undefined)[]): void {
  for (const [index, { offset, length }] of span.members) {
    const at = offset - span.start;
    results[index] = bytes && at + length <= bytes.length ? bytes.subarray(at, at + length) : undefined;
  }
}
