import type { Id } from "../../protocol/ids.js";

/** Queues that take turns, one item at a time. */
export class Rota {
  /** The next first. An iterator keeps its place, where a set that is emptied from the front is slow to find its first. */
  readonly #queues = new Map<Id, { readonly items: Set<Id>; readonly rest: Iterator<Id, undefined> }>();

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /** An item that waits in that queue already keeps its place. */
  add(key: Id, item: Id): void {
    const items = this.#queues.get(key)?.items ?? new Set();
    if (items.size === 0) this.#queues.set(key, { items, rest: items.values() });
    items.add(item);
  }

  take(): Id | undefined {
    for (const [key, queue] of this.#queues) {
      const item = queue.rest.next().value as Id;
      queue.items.delete(item);
      this.#queues.delete(key);
      if (queue.items.size > 0) this.#queues.set(key, queue);
      return item;
    }
    return undefined;
  }
}
