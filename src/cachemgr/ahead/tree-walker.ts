import { type Clock, sleep } from "../../platform/clock.js";
import { Right } from "../../protocol/access.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import { SHARED_PROMISE_MS } from "../../protocol/limits.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Availability } from "../client.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Metadata } from "../names/metadata.js";
import type { Refresher } from "../names/refresher.js";
import type { Resolver } from "../names/resolver.js";
import type { Rights } from "../names/rights.js";
import type { View } from "../names/view.js";
import { ignore, inTurns } from "../waiting.js";

/** A tree that is walked this often never sees its promises run out. */
export const REVIEW_MS = (SHARED_PROMISE_MS * 2) / 3;
const RENEW_BELOW_MS = REVIEW_MS + 60_000;
const NODES_PER_TURN = 1000;
const FIRST_LISTINGS_AT_ONCE = 32;
const MAX_LISTINGS_AT_ONCE = 256;
const SHORT_ENTRIES = 32;

export interface WalkerParts {
  readonly clock: Clock;
  readonly metadata: Metadata;
  readonly view: View;
  readonly resolver: Resolver;
  readonly refresher: Refresher;
  readonly files: OpenFiles;
  readonly rights: Rights;
}

export interface Walk {
  /** Lists and validates at this priority. Without it, the walk sees only what is cached. */
  readonly traffic?: Traffic;
  /** Whether to leave out a directory's entry, and all that is under it. */
  skips?(id: Id): boolean;
  /** The only entries of a directory that need a look, if that is known. Asked once it has been listed. */
  newIn?(directory: Id): readonly Id[] | undefined;
  visit(id: Id): void;
}

/** Goes through trees of any size, a little in each turn. It enters volumes, and passes over what the user may not list or read. */
export class TreeWalker {
  #closed = false;

  constructor(private readonly parts: WalkerParts) {}

  async walk(from: readonly Id[], walk: Walk): Promise<void> {
    const { traffic, skips, visit } = walk;
    const { view, resolver, refresher, clock, rights } = this.parts;
    const reached = new Set(from);
    const queue = [...reached];
    const reach = (id: Id): void => {
      if (reached.has(id) || skips?.(id)) return;
      reached.add(id);
      queue.push(id);
    };
    while (queue.length > 0 && !this.#closed) {
      const ids = queue.splice(-NODES_PER_TURN);
      const doubtful = traffic ? ids.filter((id) => resolver.validMs(id) < RENEW_BELOW_MS && !view.isLocal(id)) : [];
      if (traffic && doubtful.length > 0) await refresher.validate(doubtful, traffic);
      if (this.#closed) return;
      const directories: Id[] = [];
      for (const id of ids) {
        const node = view.node(id);
        const { mode = 0, mount } = node ?? {};
        if (mount) reach(mount.root);
        else if (!node || !isRegular(mode) || rights.mayRead(node)) visit(id);
        if (isDirectory(mode) && !mount && rights.in(id) & Right.list) directories.push(id);
      }
      await this.#expand(directories, walk, reach);
      await sleep(clock, 0);
    }
  }

  /** Their sizes are not known until they come, so each listing that proves short lets one more be on its way. */
  async #expand(directories: readonly Id[], { traffic, newIn }: Walk, reach: (id: Id) => void): Promise<void> {
    const { resolver, clock } = this.parts;
    const listings: Promise<void>[] = [];
    let allowed = FIRST_LISTINGS_AT_ONCE;
    for (const [index, directory] of directories.entries()) {
      if (this.#closed) return;
      while (traffic && listings.length < Math.min(directories.length, index + allowed)) {
        const listing = resolver.list(directories[listings.length] as Id, traffic);
        listing.catch(ignore);
        listings.push(listing);
      }
      await listings[index];
      let entries = 0;
      await inTurns(clock, this.#entriesOf(directory, newIn), (id) => {
        entries++;
        reach(id);
      });
      allowed = entries <= SHORT_ENTRIES ? Math.min(MAX_LISTINGS_AT_ONCE, allowed + 1) : FIRST_LISTINGS_AT_ONCE;
      if ((index + 1) % FIRST_LISTINGS_AT_ONCE === 0) await sleep(clock, 0);
    }
  }

  /** How much of a tree could be used without the server, as far as the cache knows. Asks nothing. */
  async count(root: Id): Promise<Omit<Availability, "isPinned">> {
    const { view, metadata, files, resolver, rights } = this.parts;
    const counts = { files: 0, bytes: 0, cachedFiles: 0, cachedBytes: 0, unlistedDirectories: 0, unconfirmed: 0 };
    let isKnown = true;
    const visit = (id: Id): void => {
      const node = view.node(id);
      if (id === root) isKnown = node !== undefined;
      if (!node) return;
      if (resolver.validMs(id) === 0) counts.unconfirmed++;
      if (isDirectory(node.mode) && !view.isLocal(id) && !metadata.isListed(id) && rights.in(id) & Right.list)
        counts.unlistedDirectories++;
      if (!isRegular(node.mode)) return;
      counts.files++;
      counts.bytes += node.size;
      const cachedBytes = files.cachedBytes(node);
      counts.cachedFiles += Number(cachedBytes === node.size);
      counts.cachedBytes += cachedBytes;
    };
    await this.walk([root], { visit });
    const isWhole = counts.cachedFiles === counts.files && counts.unlistedDirectories === 0;
    return { ...counts, isComplete: isKnown && isWhole && !this.#closed };
  }

  close(): void {
    this.#closed = true;
  }

  *#entriesOf(directory: Id, newIn: Walk["newIn"]): Generator<Id> {
    if (this.#closed) return;
    const ids = newIn?.(directory);
    if (ids) return yield* ids;
    for (const [, id] of this.parts.view.entries(directory)) {
      yield id;
      if (this.#closed) return;
    }
  }
}
