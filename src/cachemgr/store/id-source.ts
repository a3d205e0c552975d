import { FsError } from "../../protocol/errors.js";
import { IDS_PER_DEVICE, type Id } from "../../protocol/ids.js";
import type { Store } from "./store.js";
import { Table } from "./table.js";

const BLOCK = 2 ** 16;

/** This device's identifiers. They are reserved durably ahead of use, so that a power loss never repeats one. */
export class IdSource {
  readonly #table: Table<Id>;
  readonly #end: Id;
  readonly #holds = new Set<{ readonly from: Id }>();
  #next: Id;
  #reserved: Id = 0;
  #durable: Id = 0;
  /** The first of this run. */
  readonly first: Id;

  constructor(
    private readonly store: Store,
    device: number,
  ) {
    this.#table = new Table(store, "ids");
    this.#end = (device + 1) * IDS_PER_DEVICE;
    this.#next = this.first = this.#table.get("reserved") ?? device * IDS_PER_DEVICE + 1;
  }

  peek(): Id {
    return this.#next;
  }

  next(): Id {
    if (this.#next >= this.#end)
      throw new FsError("ENOSPC", "this device has used all its identifiers; sync, then mount with a new invitation");
    if (this.#next + BLOCK / 2 > this.#reserved) this.reserve();
    return this.#next++;
  }

  /** Whether a server may be told of `id`. */
  isDurable(id: Id): boolean {
    return id < this.#durable;
  }

  /** For updates that are sent without the log. Until the result is called, servers are not told to forget them. */
  hold(): () => void {
    const hold = { from: this.#next };
    this.#holds.add(hold);
    return () => void this.#holds.delete(hold);
  }

  /** The least that is held, or else the next. */
  floor(): Id {
    return Math.min(this.#next, ...[...this.#holds].map(({ from }) => from));
  }

  skipPast(id: Id): void {
    this.#next = Math.max(this.#next, id + 1);
    this.reserve();
  }

  reserve(): void {
    const reserved = this.#next + BLOCK;
    this.#reserved = reserved;
    this.#table.set("reserved", reserved);
    this.store.whenDurable(() => {
      this.#durable = reserved;
    });
    this.store.checkpointSoon();
  }
}
