import { type ChunkRef, isHole } from "../../chunks/index.js";
import type { Id } from "../../protocol/ids.js";
import { MAX_TRANSFER_BYTES } from "../../protocol/limits.js";
import { recent } from "../recent.js";
import { type ChunkIndex, type ChunkPlace, isLandmark, keyOf } from "./chunk-index.js";

/** No run is longer, so the run that holds a chunk begins in its block or in the one before. */
const BLOCK_BYTES = MAX_TRANSFER_BYTES;
const MAX_BLOCKS = 9;

/** Where one of the matched chunks has been seen. */
export type Matches = (chunk: ChunkRef) => ChunkPlace | undefined;
export const NO_MATCHES: Matches = () => undefined;

/**
 * Finds where the chunks of one transfer have been seen. Shared contents come in long stretches, so the index is asked only
 * for landmarks, and the chunks around a match are then found in the list of the version that has it. On a slow link it is
 * asked for each chunk that this leaves, and as late as possible, since the transfer itself may have added it by then.
 */
export class Matcher {
  readonly #blocks = recent<string, Map<string, ChunkPlace>>(MAX_BLOCKS);

  constructor(
    private readonly index: ChunkIndex,
    private readonly fileBytes: number,
  ) {}

  /** For consecutive chunks from `offset`. */
  match(offset: number, chunks: readonly ChunkRef[], isLinkFast: boolean): Matches {
    const matches = new Map<ChunkRef, ChunkPlace>();
    let unmatched: ChunkRef[] = [];
    const isNear = (chunk: ChunkRef): boolean => {
      const place = this.#near(chunk);
      if (place) matches.set(chunk, place);
      return place !== undefined;
    };
    let position = offset;
    for (const chunk of chunks) {
      const near = this.#near(chunk);
      // The index leads to the latest version, which the server is the likeliest to have kept.
      const place = (isLandmark(chunk, position, this.fileBytes) ? this.index.find(chunk.hash) : undefined) ?? near;
      position += chunk.size;
      if (!place) {
        unmatched.push(chunk);
        continue;
      }
      matches.set(chunk, place);
      if (this.#readAround(place, near === undefined)) unmatched = unmatched.filter((other) => !isNear(other));
    }
    return (chunk) => matches.get(chunk) ?? (isLinkFast ? undefined : this.index.find(chunk.hash));
  }

  #near({ hash }: ChunkRef): ChunkPlace | undefined {
    if (this.#blocks.size === 0) return undefined;
    const key = keyOf(hash);
    for (const block of this.#blocks.values()) {
      const place = block.get(key);
      if (place) return place;
    }
    return undefined;
  }

  /** `afresh`: what is held of that version may have been added to since. Returns whether anything was read. */
  #readAround([node, version, offset]: ChunkPlace, afresh: boolean): boolean {
    const middle = Math.floor(offset / BLOCK_BYTES);
    let hasRead = false;
    for (let block = Math.max(0, middle - 1); block <= middle + 1; block++) {
      const name = `${version}/${block}`;
      if (!afresh && this.#blocks.get(name)) continue;
      this.#blocks.set(name, this.#read(node, version, block * BLOCK_BYTES));
      hasRead = true;
    }
    return hasRead;
  }

  #read(node: Id, version: Id, start: number): Map<string, ChunkPlace> {
    const places = new Map<string, ChunkPlace>();
    for (const [offset, chunks] of this.index.runs(version, start)) {
      if (offset >= start + BLOCK_BYTES) break;
      let position = offset;
      for (const chunk of chunks) {
        if (!isHole(chunk)) places.set(keyOf(chunk.hash), [node, version, position]);
        position += chunk.size;
      }
    }
    return places;
  }
}
