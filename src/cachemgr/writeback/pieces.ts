/** How an upload's chunks are grouped into calls, and what travels for each. */

import { type ChunkRef, isHole, type RawChunk } from "../../chunks/index.js";
import type { Range } from "../../prefetch/source.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import type { PartPiece, Piece } from "../../protocol/updates.js";
import type { Matches } from "../contents/matcher.js";

/** Consecutive chunks, which the server has from an earlier attempt or which make one call. */
export interface Part {
  readonly offset: number;
  readonly chunks: RawChunk[];
  readonly isHeld: boolean;
}

/** A part to send has about `partBytes`, but does not end amid matches, which cost next to nothing. */
export function* partsOf(
  start: number,
  chunks: readonly RawChunk[],
  partBytes: number,
  matches: Matches,
  held: readonly Range[],
): Generator<Part> {
  let part: Part | undefined;
  let offset = start;
  for (const chunk of chunks) {
    const isHeld = held.some(([from, to]) => from <= offset && offset + chunk.size <= to);
    if (part && part.isHeld !== isHeld) yield part;
    if (part?.isHeld !== isHeld) part = { offset, chunks: [], isHeld };
    part.chunks.push(chunk);
    offset += chunk.size;
    if (!isHeld && offset - part.offset >= partBytes && !matches(chunk)) {
      yield part;
      part = undefined;
    }
  }
  if (part) yield part;
}

/** Consecutive chunks in runs that one call could carry, with their offsets. A longer hole is a run of its own. */
export function* callsOf(start: number, chunks: readonly ChunkRef[]): Generator<[number, readonly ChunkRef[]]> {
  let [offset, first, bytes] = [start, 0, 0];
  for (const [index, { size }] of chunks.entries()) {
    if (index > first && bytes + size > MAX_TRANSFER_BYTES) {
      yield [offset, chunks.slice(first, index)];
      [offset, first, bytes] = [offset + bytes, index, 0];
    }
    bytes += size;
  }
  yield [offset, chunks.slice(first)];
}

/** `pack` makes a piece of each chunk that the server lacks. */
export async function piecesOf<Fresh extends PartPiece>(
  chunks: readonly RawChunk[],
  matches: Matches,
  pack: (fresh: readonly RawChunk[]) => Promise<Fresh[]>,
): Promise<(Piece | Fresh)[]> {
  const places = chunks.map(matches);
  const fresh = chunks.filter((chunk, index) => !places[index] && !isHole(chunk));
  const packed = (await pack(fresh)).values();
  const pieces: (Piece | Fresh)[] = [];
  for (const [index, chunk] of chunks.entries()) {
    const { size } = chunk;
    const place = places[index];
    const last: PartPiece | undefined = pieces.at(-1);
    if (isHole(chunk)) pieces.push({ hole: true, size });
    else if (!place) pieces.push(packed.next().value as Fresh);
    else if (last && "file" in last && last.version === place[1] && last.offset + last.size === place[2])
      last.size += size;
    else pieces.push({ file: place[0], version: place[1], offset: place[2], size });
  }
  return pieces;
}

/** About what they take on the link. */
export function bytesOf(pieces: readonly PartPiece[]): number {
  const carried = (piece: PartPiece): number =>
    "data" in piece ? piece.data.length : "rest" in piece ? piece.rest.length : 0;
  return pieces.reduce((sum, piece) => sum + 64 + carried(piece), 0);
}

/** Whether the server can use the piece only if it still has some version. */
export function reliesOnServer(piece: PartPiece): boolean {
  return "file" in piece || "base" in piece;
}
