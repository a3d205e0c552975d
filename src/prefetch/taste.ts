import type { Id } from "../protocol/ids.js";
import { extensionOf, isLarge, isSmall } from "./kinds.js";
import type { Bearing } from "./shelf.js";
import type { Catalog, Known } from "./source.js";

/** So many directories must show the same choice, and have so many other files between them. */
const MIN_DIRECTORIES = 3;
const MIN_PASSED_OVER = 6;
const MAX_KINDS = 1000;

/** `log.1` and `log.2` are of one kind. */
function kindOf(file: Known): string {
  return `${extensionOf(file).replaceAll(/\d/g, "")}/${isSmall(file)}`;
}

/**
 * Finds whether a program that walks a tree opens only files of one name or of some extensions, as `grep --include` does. Before
 * that is clear, it finds the kinds that the program steps over, as `cat *.txt` does with the photos between its files.
 */
export class Taste {
  /** That of every file so far, or false. */
  #name: string | false | undefined;
  readonly #extensions = new Set<string>();
  /** Since it last opened a new kind of file: where it has been, and how many files of other kinds are there. */
  readonly #directories = new Set<Id>();
  #passedOver = 0;
  readonly #kinds = new Map<string, "opened" | "passed">();

  constructor(private readonly catalog: Catalog) {}

  get #isPicky(): boolean {
    return this.#directories.size >= MIN_DIRECTORIES && this.#passedOver >= MIN_PASSED_OVER;
  }

  wants(file: Known): boolean {
    return this.#kinds.get(kindOf(file)) !== "passed" && (!this.#isPicky || this.#matches(file));
  }

  /** The program has stepped over these files, on its way from one in their directory to the next. */
  passedOver(files: readonly Known[], { previous }: Bearing): void {
    if (this.#kinds.size >= MAX_KINDS) return;
    if (previous) this.#kinds.set(kindOf(previous), "opened");
    for (const kind of files.map(kindOf)) if (!this.#kinds.has(kind)) this.#kinds.set(kind, "passed");
  }

  /** Returns whether it now wants files that it did not. */
  opened(file: Known): boolean {
    const wasWanted = this.wants(file);
    if (!wasWanted || this.#kinds.size < MAX_KINDS) this.#kinds.set(kindOf(file), "opened");
    this.#compare(file);
    return !wasWanted;
  }

  #compare(file: Known): void {
    if (!this.#matches(file)) {
      this.#name = this.#name === undefined ? file.name : false;
      this.#extensions.add(extensionOf(file));
      this.#directories.clear();
      this.#passedOver = 0;
    }
    if (this.#isPicky || this.#directories.has(file.parent)) return;
    this.#directories.add(file.parent);
    // Not sooner, or a folder of `log.1`, `log.2` and so on would be gone through again for each of its files.
    if (this.#directories.size < MIN_DIRECTORIES) return;
    const uncounted = this.#directories.size === MIN_DIRECTORIES ? [...this.#directories] : [file.parent];
    const files = uncounted.flatMap((directory) => this.catalog.children(directory) ?? []);
    this.#passedOver += files.filter((other) => !other.isDirectory && !isLarge(other) && !this.#matches(other)).length;
  }

  #matches(file: Known): boolean {
    return this.#name === false ? this.#extensions.has(extensionOf(file)) : file.name === this.#name;
  }
}
