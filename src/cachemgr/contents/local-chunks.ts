/** The chunks of a download that the cache has already, in other versions or further up in the same one. */
import { hashChunk, totalSize, withContents } from "../../chunks/index.js";
import type { Id } from "../../protocol/ids.js";
import type { Contents } from "./blob.js";
import type { PlacedChunk } from "./chunk-lists.js";
import type { ContentCache } from "./content-cache.js";
import type { Matches } from "./matcher.js";

/** Chunks that are said to lie end to end in one version, and so are read together. */
interface Stretch {
  readonly version: Id;
  readonly start: number;
  end: number;
  readonly chunks: PlacedChunk[];
}

/** The verified contents of those that were found. `own` is the download itself, which the cache may not know yet. */
export function findLocally(
  cache: ContentCache,
  own: { readonly version: Id; readonly contents: Contents },
  chunks: readonly PlacedChunk[],
  matches: Matches,
): Map<PlacedChunk, Buffer> {
  const found = new Map<PlacedChunk, Buffer>();
  const others = new Map<Id, Contents | undefined>();
  const contentsOf = (version: Id): Contents | undefined => {
    if (version === own.version) return own.contents;
    if (!others.has(version)) {
      const cached = cache.find(version);
      others.set(version, cached && cache.pin(cached));
    }
    return others.get(version);
  };
  const present: Matches = (chunk) => {
    const place = matches(chunk);
    const contents = place && contentsOf(place[1]);
    return contents && cache.gaps.within(contents, place[2], place[2] + chunk.size).length === 0 ? place : undefined;
  };
  try {
    for (const stretch of stretchesOf(chunks, present)) {
      const contents = contentsOf(stretch.version);
      if (contents) collect(cache, contents, stretch, found);
    }
  } finally {
    for (const contents of others.values()) if (contents) cache.unpin(contents.blob);
  }
  return found;
}

function stretchesOf(chunks: readonly PlacedChunk[], matches: Matches): Stretch[] {
  const stretches: Stretch[] = [];
  for (const chunk of chunks) {
    const place = matches(chunk);
    if (!place) continue;
    const [, version, start] = place;
    const last = stretches.at(-1);
    if (last?.version === version && last.end === start) {
      last.chunks.push(chunk);
      last.end += chunk.size;
    } else stretches.push({ version, start, end: start + chunk.size, chunks: [chunk] });
  }
  return stretches;
}

function collect(cache: ContentCache, contents: Contents, stretch: Stretch, found: Map<PlacedChunk, Buffer>): void {
  const data = Buffer.allocUnsafe(totalSize(stretch.chunks));
  if (!cache.readIfSound(contents, data, stretch.start)) return;
  for (const [index, chunk] of withContents(stretch.chunks, data).entries())
    if (hashChunk(chunk.data).equals(chunk.hash)) found.set(stretch.chunks[index] as PlacedChunk, chunk.data);
}
