import type { Id } from "../../protocol/ids.js";

interface Queue {
  /** With the cost of each. */
  readonly items: Map<Id, number>;
  /** It keeps its place, where a map that is emptied from the front is slow to find its first. */
  readonly rest: Iterator<[Id, number], undefined>;
  spent: number;
}

/** Queues that take turns, so that the items taken from each cost about the same. */
export class Rota {
  readonly #queues = new Map<Id, Queue>();
  /** What the queue that had the last turn had spent before it. A new one starts from there. */
  #spent = 0;

  get isEmpty(): boolean {
    return this.#queues.size === 0;
  }

  /** An item that waits in that queue already keeps its place. */
  add(key: Id, item: Id, cost: number): void {
    const items = this.#queues.get(key)?.items ?? new Map<Id, number>();
    if (items.size === 0) this.#queues.set(key, { items, rest: items.entries(), spent: this.#spent });
    items.set(item, cost);
  }

  take(): Id | undefined {
    let next: [Id, Queue] | undefined;
    for (const entry of this.#queues) if (!next || entry[1].spent < next[1].spent) next = entry;
    if (!next) return undefined;
    const [key, queue] = next;
    const [item, cost] = queue.rest.next().value as [Id, number];
    this.#spent = queue.spent;
    queue.spent += cost;
    queue.items.delete(item);
    if (queue.items.size === 0) this.#queues.delete(key);
    return item;
  }
}
