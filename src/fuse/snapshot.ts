import { constants } from "node:fs";
import type { DirectoryEntry, PackedEntries } from "../cachemgr/file-system.js";
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";

export const DOTS = 2;

/** A directory's entries at one moment, as a program reads them: `.`, `..`, and the rest by name. */
export class Snapshot {
  constructor(
    private readonly id: Id,
    private readonly parent: Id,
    private readonly entries: PackedEntries,
  ) {}

  get length(): number {
    return DOTS + this.entries.length;
  }

  at(index: number): DirectoryEntry {
    if (index >= DOTS) return this.entries.at(index - DOTS);
    return { name: ".".repeat(index + 1), id: index === 0 ? this.id : this.parent, mode: constants.S_IFDIR };
  }

  /** Where to go on after a name, which need not be among them. */
  indexAfter(name: Name): number {
    if (name === "." || name === "..") return name.length;
    return DOTS + this.entries.indexAfter(name);
  }
}
