import { firstIndex } from "../platform/search.js";
import type { Id } from "../protocol/ids.js";
import type { Catalog, Known } from "./source.js";

/** More files than this between two that were opened show a jump, rather than a choice. */
const MAX_PASSED = 8;

/** Where a program is in a directory, where it was before, and which way it is going through the names. */
export interface Bearing {
  readonly file: Known;
  readonly previous: Known | undefined;
  readonly isBackward: boolean;
}

/** The files of one directory that a scan has yet to ask for: first those ahead of the program, then those behind it. */
export class Shelf {
  /** Between two of them. */
  #at = 0;
  #isBackward = false;

  /** `ids` are in the order of their names. */
  constructor(
    private readonly catalog: Catalog,
    private readonly ids: Id[],
  ) {}

  get next(): Id | undefined {
    return this.ids[this.#index];
  }

  take(): void {
    this.#at = this.#index;
    this.ids.splice(this.#at, 1);
  }

  /** It comes next, unless it lies further ahead. */
  add(file: Known): void {
    const index = this.#after(file);
    this.ids.splice(index, 0, file.id);
    this.#at = this.#isBackward ? Math.max(this.#at, index) + 1 : Math.min(this.#at, index);
  }

  /** Returns the files that the program has just stepped over, unless it has jumped. */
  aim({ file, previous, isBackward }: Bearing): Known[] | undefined {
    this.#at = this.#after(file);
    this.#isBackward = isBackward;
    const from = previous && this.#after(previous);
    if (from === undefined || Math.abs(this.#at - from) > MAX_PASSED) return undefined;
    const between = this.ids.slice(Math.min(from, this.#at), Math.max(from, this.#at));
    return between.flatMap((id) => (id === file.id || id === previous?.id ? [] : (this.catalog.describe(id) ?? [])));
  }

  get #index(): number {
    return this.#at === this.ids.length || (this.#isBackward && this.#at > 0) ? this.#at - 1 : this.#at;
  }

  #after({ name }: Known): number {
    return firstIndex(this.ids, (id) => (this.catalog.describe(id)?.name ?? "") > name);
  }
}
