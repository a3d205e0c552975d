import type { Clock } from "../../platform/clock.js";
import { type Catalog, type Known, MAX_SCANNED_ENTRIES } from "../../prefetch/source.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Metadata } from "../names/metadata.js";
import type { Resolver } from "../names/resolver.js";
import type { Rights } from "../names/rights.js";
import type { View } from "../names/view.js";
import { recent } from "../recent.js";
import type { Sessions } from "../session/sessions.js";

/** A group's list of members is only a hint, so it is trusted for a while without any promise. */
const MEMBERS_MS = 60_000;
/** Their names are sorted in one step. */
const MAX_SHELVED_ENTRIES = 250_000;

export interface CatalogParts {
  readonly clock: Clock;
  readonly sessions: Sessions;
  readonly metadata: Metadata;
  readonly view: View;
  readonly resolver: Resolver;
  readonly files: OpenFiles;
  readonly rights: Rights;
}

/** The cache, as the prefetcher sees it. */
export class CacheCatalog implements Catalog {
  readonly #members = recent<Id, { readonly ids: readonly Id[]; readonly untilMs: number }>(256);

  constructor(private readonly parts: CatalogParts) {}

  describe(id: Id): Known | undefined {
    const { view, resolver, files, sessions } = this.parts;
    const node = view.node(id, true);
    if (!node || node.links === 0) return undefined;
    if (node.mount) return this.describe(node.mount.root);
    const { parent, name, size, group, mode, version } = node;
    // Contents that are about to be replaced are not worth fetching, nor a guess worth hurrying their writer.
    const unsent = sessions.promisesOf(id).unsent(id);
    const isFetchable = isRegular(mode) && version !== NONE && !unsent && this.parts.rights.mayRead(node);
    const isValid = resolver.validMs(id) > 0;
    return {
      id,
      parent,
      name,
      size: unsent?.size ?? size,
      group,
      isDirectory: isDirectory(mode),
      isValid,
      unsent: unsent?.version,
      isMissing: isFetchable && !files.isCached(node),
    };
  }

  find(parent: Id, name: Name): Id | undefined {
    return this.parts.view.entry(parent, name) || undefined;
  }

  children(directory: Id): Known[] | undefined {
    return this.#sorted(directory)?.flatMap(([, id]) => this.describe(id) ?? []);
  }

  names(directory: Id): [Name, Id][] {
    return this.#sorted(directory) ?? [];
  }

  allChildren(directory: Id): Id[] {
    return this.#sorted(directory, MAX_SHELVED_ENTRIES)?.map(([, id]) => id) ?? [];
  }

  countChildren(directory: Id): number {
    return this.#entries(directory)?.length ?? 0;
  }

  hasStaleListing(directory: Id): boolean {
    const { metadata, resolver } = this.parts;
    return metadata.get(directory)?.listedAt !== undefined && !resolver.isListed(directory);
  }

  mayBeColleagues(directory: Id): boolean {
    const { metadata, resolver } = this.parts;
    // Only what nobody else uses, or can change, is promised without an end.
    return Number.isFinite(resolver.validMs(directory)) && !metadata.wasVisited(directory);
  }

  members(group: Id): readonly Id[] | undefined {
    const found = this.#members.get(group);
    return found && found.untilMs > this.parts.clock.nowMs() ? found.ids : undefined;
  }

  learnMembers(group: Id, ids: readonly Id[]): void {
    this.#members.set(group, { ids, untilMs: this.parts.clock.nowMs() + MEMBERS_MS });
  }

  #sorted(directory: Id, limit?: number): [Name, Id][] | undefined {
    return this.#entries(directory, limit)?.sort(byName);
  }

  #entries(directory: Id, limit: number = MAX_SCANNED_ENTRIES): [Name, Id][] | undefined {
    const { view, resolver } = this.parts;
    if (!resolver.isListed(directory)) return undefined;
    const entries: [Name, Id][] = [];
    for (const entry of view.entries(directory)) if (entries.push(entry) >= limit) break;
    return entries;
  }
}

function byName([a]: [Name, Id], [b]: [Name, Id]): number {
  return a < b ? -1 : 1;
}
