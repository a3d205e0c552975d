import type { Attributes } from "../../protocol/attributes.js";
import { type Id, NONE } from "../../protocol/ids.js";
import type { Name } from "../../protocol/names.js";
import type { RemoveUpdate, Update } from "../../protocol/updates.js";

/** What a restore has made, so that this can be taken away again, and nothing that anyone has written beside it. */
export class Trail {
  readonly #links: [node: Id, directory: Id, name: Name][] = [];
  readonly #versions = new Map<Id, Id>();

  note(update: Update): void {
    if (update.kind === "create") this.#links.push([update.id, update.directory, update.name]);
    else if (update.kind === "link") this.#links.push([update.node, update.directory, update.name]);
    else if (update.kind === "store") this.#versions.set(update.node, update.id);
  }

  /** A link that an earlier attempt has made. */
  found({ id, version }: Attributes, directory: Id, name: Name): void {
    this.#links.push([id, directory, name]);
    this.#versions.set(id, version);
  }

  /** The last first, so that each directory is empty when its turn comes. */
  *removals(): Generator<Omit<RemoveUpdate, "id" | "timeNs">> {
    for (const [node, directory, name] of this.#links.reverse())
      yield { kind: "remove", node, directory, name, seen: [this.#versions.get(node) ?? NONE] };
  }
}
