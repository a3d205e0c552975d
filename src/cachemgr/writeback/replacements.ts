import { isDirectory } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { Place } from "../log/entry.js";
import type { Log } from "../log/log.js";
import type { Metadata } from "../names/metadata.js";
import type { View } from "../names/view.js";
import { recent } from "../recent.js";

/** A list costs a round trip, so it has to be able to save this much, and more than the link carries meanwhile. */
export const MIN_SAVED_BYTES = 256 * 1024;
const MAX_VACATED = 10_000;

export interface Replaced {
  readonly node: Id;
  readonly version: Id;
  readonly size: number;
}

/** Which version on the server a new one takes the place of, and so probably has much in common with. */
export class Replacements {
  /** By place, the large files and the directories that have left it. */
  readonly #vacated = recent<string, Replaced>(MAX_VACATED);

  constructor(
    private readonly log: Log,
    private readonly metadata: Metadata,
    private readonly view: View,
  ) {
    for (const { record } of log.entries())
      if (record.update.kind === "remove" || record.update.kind === "rename")
        this.vacated([record.update.directory, record.update.name], record.update.node);
  }

  /** A node is being removed, or renamed away, as many programs do before they save. */
  vacated([directory, name]: Place, id: Id): void {
    const node = this.metadata.get(id)?.node;
    if (node && (node.size >= MIN_SAVED_BYTES || isDirectory(node.mode)))
      this.#vacated.set(keyOf(directory, name), { node: id, version: node.version, size: node.size });
  }

  /** Once a rename has committed, what it replaced stands in as the file's own. */
  of(id: Id): Replaced | undefined {
    let node = id;
    for (const { record } of this.log.ofNode(id))
      if (record.update.kind === "rename" && record.update.node === id) node = record.update.replaces?.node ?? node;
    const committed = this.#committed(node);
    return committed?.size || this.#vacated.size === 0 ? committed : this.#formerlyAt(id);
  }

  /** Likewise for a file that is still open, which may be a temporary one such as `.plan.x7Kq2a` or `plan.part` for `plan`. */
  likelyOf(id: Id): Replaced | undefined {
    const { parent = NONE, name = "" } = this.view.node(id) ?? {};
    const stem = name.replace(/(\.[^.]*|~)$/, "");
    for (const other of [id, ...[stem, stem.replace(/^\./, "")].map((name) => this.view.resolvedEntry(parent, name))]) {
      const replaced = this.of(other);
      if (replaced?.size) return replaced;
    }
    return undefined;
  }

  #committed(node: Id): Replaced | undefined {
    const committed = this.metadata.get(node)?.node;
    return committed && { node, version: committed.version, size: committed.size };
  }

  /** The file that had its path, though directories on the way may have been replaced too. */
  #formerlyAt(id: Id): Replaced | undefined {
    let former: Replaced | undefined;
    for (const { parent, name } of this.view.ancestry(id).reverse()) {
      const inFormer = former && (this.#vacated.get(keyOf(former.node, name)) ?? this.#entry(former.node, name));
      former = this.#vacated.get(keyOf(parent, name)) ?? inFormer;
    }
    return former?.version === NONE ? undefined : former;
  }

  #entry(directory: Id, name: Name): Replaced | undefined {
    return this.#committed(this.metadata.entry(directory, name)?.node ?? NONE);
  }
}

function keyOf(directory: Id, name: Name): string {
  return `${directory}/${name}`;
}
