import { Lead } from "./lead.js";
import type { Range } from "./source.js";

const MIN_SKIPS = 3;

/** Runs ahead of a reader that goes forwards in uneven skips, as through an archive, while fetching the gaps is quicker. */
export class Skim {
  #first = 0;
  #last = Number.POSITIVE_INFINITY;
  #skips = 0;
  readonly #lead: Lead;

  constructor(fileBytes: number) {
    this.#lead = new Lead(fileBytes);
  }

  /** The reader has jumped to `start`. To wait for that costs as much time as `missBytes`. */
  add(start: number, missBytes: number): void {
    if (start <= this.#last || start - this.#first > ++this.#skips * missBytes)
      [this.#first, this.#skips, this.#lead.end] = [start, 0, start];
    this.#last = start;
  }

  /** What has not been asked for yet, of twice the way that the reader has come. */
  next(windowBytes: number): Range[] {
    const ahead = Math.floor(Math.min(2 * (this.#last - this.#first), windowBytes));
    const range = this.#skips >= MIN_SKIPS && this.#lead.extend(this.#last, ahead);
    return range ? [range] : [];
  }
}
