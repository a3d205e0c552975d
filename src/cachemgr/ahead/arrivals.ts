import type { Id } from "../../protocol/ids.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import type { Rights } from "../names/rights.js";

export interface ArrivalParts {
  readonly metadata: Metadata;
  readonly log: Log;
  readonly rights: Rights;
}

/** What has come into directories since they were last gone through. */
export class Arrivals {
  readonly #watched = new Map<Id, { readonly rights: number; readonly ids: Set<Id> }>();

  constructor(private readonly parts: ArrivalParts) {
    parts.metadata.onEntry = (directory, id) => this.#watched.get(directory)?.ids.add(id);
  }

  /** The nodes that may be new in a directory since the last call for it. Undefined if the caller must go through them all. */
  take(directory: Id): Id[] | undefined {
    const { log } = this.parts;
    const last = this.#watched.get(directory);
    const rights = this.parts.rights.in(directory);
    this.#watched.set(directory, { rights, ids: new Set() });
    // With other rights, files that were passed over may be readable.
    if (last?.rights !== rights) return undefined;
    for (const name of log.ofDirectory(directory)?.names.keys() ?? []) {
      const id = log.nodeAt(directory, name);
      if (id) last.ids.add(id);
    }
    return [...last.ids];
  }

  clear(): void {
    this.#watched.clear();
  }
}
