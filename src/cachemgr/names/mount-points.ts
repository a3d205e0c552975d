import type { Attributes, Mount } from "../../protocol/attributes.js";
import { type Id, isReadOnly } from "../../protocol/ids.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";

interface Junction extends Mount {
  /** The mount point. */
  readonly point: Id;
}

/** Where each volume was last seen attached. A volume itself does not know. */
export class MountPoints {
  readonly #table: Table<Junction>;
  readonly #byRoot = new Map<Id, Junction>();
  readonly #byVolume = new Map<number, Junction>();

  constructor(store: Store) {
    this.#table = new Table(store, "mounts");
    for (const junction of this.#table.values()) this.#index(junction);
  }

  get isEmpty(): boolean {
    return this.#byRoot.size === 0;
  }

  ofRoot(root: Id): Junction | undefined {
    return this.#byRoot.get(root);
  }

  ofVolume(volume: number): Junction | undefined {
    return this.#byVolume.get(volume);
  }

  learn({ id, mount }: Attributes): void {
    // The server numbers mount points in the order in which it makes them.
    if (!mount || (this.#byVolume.get(mount.volume)?.point ?? 0) >= id) return;
    const junction = { ...mount, point: id };
    this.#table.set(mount.volume, junction);
    this.#index(junction);
  }

  /** A volume that can be written stays known, since the log may have updates to it. */
  forget({ id, mount }: Attributes): void {
    if (!mount || !isReadOnly(mount.volume) || this.#byVolume.get(mount.volume)?.point !== id) return;
    this.#table.delete(mount.volume);
    this.#byRoot.delete(mount.root);
    this.#byVolume.delete(mount.volume);
  }

  #index(junction: Junction): void {
    this.#byRoot.set(junction.root, junction);
    this.#byVolume.set(junction.volume, junction);
  }
}
