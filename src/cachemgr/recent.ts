import { LRUCache } from "lru-cache";

/** A map of at most `count` recently used entries, which takes memory only as it fills. */
export function recent<Key extends {}, Value extends {}>(count: number): LRUCache<Key, Value> {
  return new LRUCache({ maxSize: count, sizeCalculation: () => 1 });
}
