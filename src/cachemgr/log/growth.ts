import { type Attributes, isRegular } from "../../protocol/attributes.js";
import type { Id } from "../../protocol/ids.js";
import type { Metadata } from "../names/metadata.js";
import type { View } from "../names/view.js";
import { volumeOf } from "./entry.js";
import type { Log } from "./log.js";

/** What a node counts for in a quota. */
export function sizeOf(node: Attributes | undefined): number {
  return node?.links && isRegular(node.mode) ? node.size : 0;
}

/** By how much the log will make each volume grow. Only the nodes that have changed since the last question are looked at. */
export class Growth {
  readonly #byNode = new Map<Id, { readonly volume: number; readonly bytes: number }>();
  readonly #byVolume = new Map<number, number>();
  readonly #changed: Set<Id>;

  constructor(
    private readonly log: Log,
    private readonly view: View,
    private readonly metadata: Metadata,
  ) {
    this.#changed = new Set(log.touched());
    log.onNodeChanged = (id) => {
      this.#forget(id);
      if (log.ofNode(id).length > 0) this.#changed.add(id);
      else this.#changed.delete(id);
    };
  }

  of(volume: number): number {
    for (const id of this.#changed) {
      const [entry] = this.log.ofNode(id);
      const bytes = sizeOf(this.view.node(id, true)) - sizeOf(this.metadata.get(id)?.node);
      if (!entry || bytes === 0) continue;
      this.#byNode.set(id, { volume: volumeOf(entry), bytes });
      this.#add(volumeOf(entry), bytes);
    }
    this.#changed.clear();
    return this.#byVolume.get(volume) ?? 0;
  }

  #forget(id: Id): void {
    const counted = this.#byNode.get(id);
    if (counted) this.#add(counted.volume, -counted.bytes);
    this.#byNode.delete(id);
  }

  #add(volume: number, bytes: number): void {
    this.#byVolume.set(volume, (this.#byVolume.get(volume) ?? 0) + bytes);
  }
}
