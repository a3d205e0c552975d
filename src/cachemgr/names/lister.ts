import type { Platform } from "../../platform/platform.js";
import type { Attributes } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { DirectoryEntry, DirectoryListing } from "../file-system.js";
import type { OpenFiles } from "../files/open-files.js";
import { inTurns } from "../waiting.js";
import type { Resolver } from "./resolver.js";
import type { Stats } from "./stats.js";
import type { View } from "./view.js";

/** A listing asks this many of the volumes in it for their roots at once, since a `stat` of each is likely to follow. */
const MAX_ROOTS_AHEAD = 128;

export interface ListerParts {
  readonly platform: Platform;
  readonly view: View;
  readonly resolver: Resolver;
  readonly files: OpenFiles;
  readonly stats: Stats;
}

/** What programs see in a directory, by the view as it is. */
export class Lister {
  constructor(private readonly parts: ListerParts) {}

  /** A name that is there throughout is listed once. One that comes or goes meanwhile may be, or not. */
  async list(directory: Id): Promise<DirectoryListing> {
    const { platform, view, resolver, stats } = this.parts;
    const entries: DirectoryEntry[] = [];
    let roots = 0;
    let isCacheable = resolver.isListed(directory);
    await inTurns(platform.clock, view.entries(directory), ([name, id]) => {
      const first = this.#show(id);
      const node = first ?? this.#show(view.entry(directory, name));
      if (node) entries.push({ name, id: node.mount?.root ?? node.id, mode: node.mode });
      if (node?.mount && roots++ < MAX_ROOTS_AHEAD) resolver.nodeSoon(node.mount.root);
      // A file whose first contents are with a colleague can appear or vanish without any change to its directory.
      if (!first || view.isAnnounced(first.id)) isCacheable = false;
    });
    entries.sort((a, b) => (a.name < b.name ? -1 : 1));
    const validMs = isCacheable && resolver.isListed(directory) ? resolver.validMs(directory) : 0;
    return { entries, validMs: stats.cacheableMs(directory, validMs), unsure: resolver.unsure(directory, entries) };
  }

  isEmpty(directory: Id): boolean {
    for (const [, id] of this.parts.view.entries(directory)) if (this.#show(id)) return false;
    return true;
  }

  #show(id: Id | undefined): Attributes | undefined {
    return id ? this.parts.files.show(this.parts.view.resolve(id)) : undefined;
  }
}
