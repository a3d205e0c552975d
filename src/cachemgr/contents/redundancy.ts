/** One file that the cache lacked is not enough to give up on the rest of a tree. */
const MISSES_TO_FORGET = 3;

/**
 * Whether files that are new to the cache have lately been in it already, under other names: a colleague has copied a tree, or made it
 * anew. It is then worth a round trip to ask for a file's chunk list before any of its bytes.
 */
export class Redundancy {
  #missesLeft = 0;

  get isLikely(): boolean {
    return this.#missesLeft > 0;
  }

  note(wasCached: boolean): void {
    this.#missesLeft = wasCached ? MISSES_TO_FORGET : Math.max(0, this.#missesLeft - 1);
  }
}
