import type { ChunkRef } from "../../chunks/index.js";
import type { Id } from "../../protocol/ids.js";
import type { Settings } from "../settings.js";
import type { Contents } from "./blob.js";
import type { ChunkIndex, Indexed } from "./chunk-index.js";
import type { PlacedChunk } from "./chunk-lists.js";
import type { ContentCache } from "./content-cache.js";
import { findLocally } from "./local-chunks.js";
import { Matcher, type Matches, NO_MATCHES } from "./matcher.js";
import type { Redundancy } from "./redundancy.js";
import type { Relays } from "./relays.js";

export interface ElsewhereParts {
  readonly cache: ContentCache;
  readonly index: ChunkIndex;
  readonly relays: Relays;
  readonly redundancy: Redundancy;
  settings(): Settings;
  /** The last one of a file that was wholly cached. */
  olderVersion(node: Id): Id | undefined;
}

/** What one download need not fetch, because other versions or a relay's stash have it, and how likely that is. */
export class Elsewhere {
  hasSupplied = false;
  /** It is new to the cache, as other files were that turned out to be there under other names. */
  readonly mayBeDuplicate: boolean;
  /** Its first chunks are still to come, and will say something of other new files. */
  #isTelling: boolean;
  #matcher: Matcher | undefined;

  constructor(
    private readonly parts: ElsewhereParts,
    private readonly target: Indexed,
  ) {
    this.#isTelling = parts.index.isWorthIndexing(target.size) && parts.settings().deltas && !this.#hasKin;
    this.mayBeDuplicate = this.#isTelling && parts.redundancy.isLikely;
  }

  /** Bytes that are asked for before the chunk list has come would probably be wasted. */
  get isPromising(): boolean {
    return this.hasSupplied || this.mayBeDuplicate || this.#hasKin;
  }

  /** For consecutive chunks from `offset`. */
  match(offset: number, chunks: readonly ChunkRef[], isLinkFast: boolean): Matches {
    if (!this.parts.settings().deltas) return NO_MATCHES;
    this.#matcher ??= new Matcher(this.parts.index, this.target.size);
    return this.#matcher.match(offset, chunks, isLinkFast);
  }

  /** The verified contents of those that are found, in their order. `own` is what the download has so far. */
  find(own: Contents, chunks: readonly PlacedChunk[], matches: Matches): Map<PlacedChunk, Buffer> {
    const { cache, relays } = this.parts;
    const cached = findLocally(cache, { version: this.target.version, contents: own }, chunks, matches);
    const found = new Map<PlacedChunk, Buffer>();
    for (const chunk of chunks) {
      const data = cached.get(chunk) ?? relays.read(chunk);
      if (data) found.set(chunk, data);
    }
    this.hasSupplied ||= found.size > 0;
    if (this.#isTelling && chunks.length > 0) this.#tell(2 * cached.size >= chunks.length);
    return found;
  }

  /** Before they are indexed. */
  arrived(chunks: readonly ChunkRef[]): void {
    if (this.#isTelling) this.#tell(this.parts.cache.findByChunk(chunks[chunks.length >> 1] as ChunkRef) !== undefined);
  }

  #tell(wasCached: boolean): void {
    this.#isTelling = false;
    this.parts.redundancy.note(wasCached);
  }

  get #hasKin(): boolean {
    const { node, version } = this.target;
    return this.parts.olderVersion(node) !== undefined || Boolean(this.parts.relays.of(version)?.stash.bytes);
  }
}
