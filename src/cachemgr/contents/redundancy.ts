/** After a few that the cache had, one that it lacked is not enough to give up on the rest of a tree. */
const MAX_SCORE = 3;

/**
 * Whether files that are new to the cache have lately been in it already, under other names: a colleague has copied a tree, or made it
 * anew. It is then worth a round trip to ask for a file's chunk list before any of its bytes.
 */
export class Redundancy {
  #score = 0;

  get isLikely(): boolean {
    return this.#score > 0;
  }

  note(wasCached: boolean): void {
    this.#score = Math.max(0, Math.min(MAX_SCORE, this.#score + (wasCached ? 1 : -1)));
  }
}
