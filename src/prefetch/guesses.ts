import type { Id } from "../protocol/ids.js";
import { LISTED_ENTRY_BYTES } from "../protocol/limits.js";
import { LISTING_BYTES } from "./scan.js";
import { bytesOf, type Request, type Source } from "./source.js";

export const MIN_LISTING_BYTES = 2048;
const MAX_GUESSES = 50_000;

interface Guess {
  readonly source: Source;
  readonly bytes: number;
  readonly isRelay: boolean;
}

/** What has been fetched on a guess and not yet used. Each is charged to its source's account, and credited when it is used. */
export class Guesses {
  /** What the next listing is reckoned to take on the link, from those that have lately come. */
  listingBytes = LISTING_BYTES;
  readonly #byNode = new Map<Id, Guess>();

  has(id: Id): boolean {
    return this.#byNode.has(id);
  }

  charge(source: Source, request: Request): void {
    if (request.kind === "relay") this.#add(request.id, { source, bytes: request.maxBytes, isRelay: true });
    if (request.kind === "listing") this.chargeOnce(source, request.id, LISTING_BYTES);
    if (request.kind === "contents") this.#add(request.id, { source, bytes: bytesOf(request.ranges), isRelay: false });
  }

  /** Two sources may ask for one thing, which is fetched once. */
  chargeOnce(source: Source, id: Id, bytes: number): void {
    if (!this.has(id)) this.#add(id, { source, bytes, isRelay: false });
  }

  /** A listing is charged by its size once that is known. Returns that size. */
  recharge(directory: Id, entries: number): number {
    const guess = this.#byNode.get(directory);
    const bytes = entries * LISTED_ENTRY_BYTES;
    const charge = Math.max(MIN_LISTING_BYTES, bytes);
    const expected = Math.min(LISTING_BYTES, charge);
    this.listingBytes = Math.max(expected, Math.round(this.listingBytes + (expected - this.listingBytes) / 4));
    if (guess) {
      guess.source.account.guessed(charge - guess.bytes);
      this.#byNode.set(directory, { ...guess, bytes: charge });
    }
    return bytes;
  }

  /** It was not fetched after all. */
  refund(source: Source, id: Id, bytes: number): void {
    if (this.#byNode.delete(id)) source.account.guessed(-bytes);
  }

  /** A program has used a node. Returns the source that guessed it, if one did. */
  credit(id: Id): Source | undefined {
    const guess = this.#byNode.get(id);
    this.#byNode.delete(id);
    guess?.source.account.used(guess.bytes);
    return guess?.source;
  }

  #add(id: Id, guess: Guess): void {
    const earlier = this.#byNode.get(id);
    if (earlier?.isRelay) earlier.source.account.guessed(-earlier.bytes);
    guess.source.account.guessed(guess.bytes);
    this.#byNode.set(id, guess);
    if (this.#byNode.size > MAX_GUESSES)
      for (const old of [...this.#byNode.keys()].slice(0, MAX_GUESSES / 10)) this.#byNode.delete(old);
  }
}
