import type { Platform } from "../../platform/platform.js";
import type { Attributes } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { DirectoryListing } from "../file-system.js";
import type { OpenFiles } from "../files/open-files.js";
import type { Place } from "../log/entry.js";
import { recent } from "../recent.js";
import { inTurns } from "../waiting.js";
import type { Ceilings } from "./ceilings.js";
import type { KeptListings } from "./kept-listings.js";
import type { Metadata } from "./metadata.js";
import { PackedEntries } from "./packed-entries.js";
import type { Resolver } from "./resolver.js";
import type { Stats } from "./stats.js";
import type { View } from "./view.js";

/** A listing asks this many of the volumes in it for their roots at once, since a `stat` of each is likely to follow. */
const MAX_ROOTS_AHEAD = 128;
const MAX_SAMPLED_NAMES = 1000;
const MAX_SAMPLED_DIRECTORIES = 64;

export interface ListerParts {
  readonly platform: Platform;
  readonly metadata: Metadata;
  readonly view: View;
  readonly resolver: Resolver;
  readonly ceilings: Ceilings;
  readonly files: OpenFiles;
  readonly stats: Stats;
  readonly listings: KeptListings;
}

/** What programs see in a directory, by the view as it is. */
export class Lister {
  /** Names from all over a directory, so that one of them outlasts most of the others in whatever order they are deleted. */
  readonly #samples = recent<Id, Name[]>(MAX_SAMPLED_DIRECTORIES);

  constructor(private readonly parts: ListerParts) {}

  /** A name that is there throughout is listed once. One that comes or goes meanwhile may be, or not. */
  async list(directory: Id): Promise<DirectoryListing> {
    const { platform, view, resolver, stats, files, listings } = this.parts;
    const relisting = listings.begin(directory);
    const found = new PackedEntries();
    let roots = 0;
    let isCacheable = resolver.isListed(directory);
    await inTurns(platform.clock, relisting.open, ([name, id]) => {
      const first = this.#show(id);
      const node = first ?? this.#show(view.entry(directory, name));
      if (node) found.add(name, node.mount?.root ?? node.id, node.mode);
      if (node?.mount && roots++ < MAX_ROOTS_AHEAD) {
        resolver.nodeSoon(node.mount.root);
        this.parts.ceilings.confirmSoon(node.mount);
      }
      // A file whose first contents are with a colleague can appear or vanish without any change to its directory.
      const isUncertain = !first || view.isAnnounced(first.id);
      if (isUncertain) isCacheable = false;
      if (isUncertain || first.id !== id || first.mount || files.of(id).length > 0) relisting.doubt(name);
    });
    found.sort();
    const packed = relisting.settled?.mergedWith(found) ?? found;
    relisting.finish(packed);
    const validMs = isCacheable && resolver.isListed(directory) ? resolver.validMs(directory) : 0;
    return {
      packed,
      get entries() {
        return [...packed];
      },
      validMs: stats.cacheableMs(directory, validMs),
      unsure: resolver.unsure(directory, packed),
    };
  }

  isEmpty(directory: Id): boolean {
    for (const [, id] of this.parts.view.entries(directory)) if (this.#show(id)) return false;
    return true;
  }

  /** Some name that is shown in a directory whose listing is cached, however old. Undefined does not prove it empty. */
  async occupant(directory: Id): Promise<Name | undefined> {
    const { platform, metadata, view } = this.parts;
    if (!view.isLocal(directory) && metadata.get(directory)?.listedAt === undefined) return undefined;
    const known = this.#lastShown(directory, this.#samples.get(directory) ?? []);
    if (known !== undefined) return known;
    const names: Name[] = [];
    await inTurns(platform.clock, view.entries(directory), ([name]) => names.push(name));
    const step = Math.ceil(names.length / MAX_SAMPLED_NAMES);
    const sample = names.filter((_, index) => index % step === 0);
    if (sample.length > 0) this.#samples.set(directory, sample);
    return this.#lastShown(directory, sample);
  }

  /** A name is being made. Without it, a directory whose few names keep changing would be sampled again for each. */
  noteName([directory, name]: Place): void {
    const sample = this.#samples.peek(directory);
    if (sample && sample.length < 2 * MAX_SAMPLED_NAMES) sample.push(name);
  }

  /** Drops the names after it. */
  #lastShown(directory: Id, names: Name[]): Name | undefined {
    while (names.length > 0 && !this.#show(this.parts.view.entry(directory, names.at(-1) as Name))) names.pop();
    return names.at(-1);
  }

  #show(id: Id | undefined): Attributes | undefined {
    return id ? this.parts.files.show(this.parts.view.resolve(id)) : undefined;
  }
}
