import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { isLarge, LargeFiles } from "./large-files.js";
import { type Catalog, type Known, MAX_SCANNED_ENTRIES, type Request, type Source } from "./source.js";

/** What a listing is reckoned to cost. */
export const LISTING_BYTES = 8 * 1024;
/** Their sizes are not known until they come, so few are asked for at first. Each that proves short allows one more. */
const FIRST_LISTINGS_IN_FLIGHT = 16;
const MAX_LISTINGS_IN_FLIGHT = 128;
/** Directories that were cached cost no traffic, but looking through them takes time. */
const EXPANSIONS_PER_CALL = 32;
/** So does going through one again after each change, which is done for only this many entries for each call by the program. */
const REVIEWED_ENTRIES_PER_CALL = 128;

/** What a scan takes in. */
export interface Reach {
  enters(directory: Id): boolean;
  fetches(file: Known): boolean;
}

/** For a program that has shown that it goes through everything. */
export const WALK_REACH: Reach = { enters: () => true, fetches: (file) => !isLarge(file) };

/** Runs ahead of a program that is going through a directory, or through a tree. */
export class Scan implements Source {
  /** The program opens the files too, rather than only looking at their attributes. */
  readsFiles = false;
  #isRecursive = false;
  /** Every directory that it has come upon, with the number of its entries once that is known. */
  readonly #reached = new Map<Id, number>();
  readonly #asked = new Set<Id>();
  readonly #toExpand = new Set<Id>();
  readonly #outdated = new Set<Id>();
  #reviewableEntries = 0;
  /** For each directory, the files that are still to be fetched, last first. */
  readonly #files = new Map<Id, Id[]>();
  /** Once the program has shown that it reads those too. */
  #large: LargeFiles | undefined;
  #listingsInFlight = 0;
  #listingsAllowed = FIRST_LISTINGS_IN_FLIGHT;
  #here: Id | undefined;

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
    private readonly reach: Reach,
  ) {}

  covers(directory: Id): boolean {
    return this.#reached.has(directory);
  }

  addDirectory(directory: Id): void {
    if (this.#reached.has(directory)) return;
    this.#reached.set(directory, 0);
    this.#toExpand.add(directory);
  }

  addTree(root: Id): void {
    if (!this.#isRecursive) for (const directory of this.#reached.keys()) this.#toExpand.add(directory);
    this.#isRecursive = true;
    this.addDirectory(root);
  }

  addLargeFiles(): void {
    if (!this.#large) for (const directory of this.#reached.keys()) this.#toExpand.add(directory);
    this.#large ??= new LargeFiles(this.catalog);
  }

  opened(file: Known): void {
    if (isLarge(file)) this.#large?.opened(file);
  }

  /** The program is in this directory, so its files come first. */
  visited(directory: Id): void {
    this.#here = directory;
    this.#reviewableEntries = Math.min(MAX_SCANNED_ENTRIES, this.#reviewableEntries + REVIEWED_ENTRIES_PER_CALL);
    for (const outdated of this.#outdated) {
      if (this.#reviewableEntries <= 0) break;
      this.#reviewableEntries -= this.#reached.get(outdated) ?? 0;
      this.#outdated.delete(outdated);
      this.#asked.delete(outdated);
      this.#toExpand.add(outdated);
    }
  }

  /** A colleague has changed something in this directory. It is looked at again only if the program goes on. */
  changed(directory: Id): void {
    if (this.covers(directory)) this.#outdated.add(directory);
  }

  next(allowanceBytes: number): Request | undefined {
    if (allowanceBytes <= 0) return undefined;
    let expansions = 0;
    for (const directory of this.#toExpand) {
      if (++expansions > EXPANSIONS_PER_CALL || this.#listingsInFlight >= this.#listingsAllowed) break;
      this.#toExpand.delete(directory);
      if (!this.reach.enters(directory)) continue;
      const children = this.catalog.children(directory);
      if (children) this.#expand(directory, children);
      if (!children?.every((child) => child.isValid) && !this.#asked.has(directory)) {
        this.#asked.add(directory);
        this.#listingsInFlight++;
        return { kind: "listing", id: directory };
      }
    }
    if (!this.readsFiles) return undefined;
    return this.#nextFile(allowanceBytes) ?? this.#large?.next(allowanceBytes);
  }

  finished(request: Request, listingBytes = 0): void {
    if (request.kind !== "listing") return;
    this.#listingsInFlight--;
    const allowed = listingBytes <= LISTING_BYTES ? this.#listingsAllowed + 1 : FIRST_LISTINGS_IN_FLIGHT;
    this.#listingsAllowed = Math.min(MAX_LISTINGS_IN_FLIGHT, allowed);
    this.#toExpand.add(request.id);
  }

  #expand(directory: Id, children: readonly Known[]): void {
    this.#reached.set(directory, children.length);
    const missing = children.filter((child) => child.isMissing);
    const wanted = missing.filter((child) => this.reach.fetches(child));
    this.#large?.add(directory, missing.filter(isLarge));
    if (wanted.length > 0) this.#files.set(directory, wanted.map(({ id }) => id).reverse());
    if (this.#isRecursive) for (const child of children) if (child.isDirectory) this.addDirectory(child.id);
  }

  #nextFile(allowanceBytes: number): Request | undefined {
    for (;;) {
      const [first] = this.#files.keys();
      const directory = this.#here !== undefined && this.#files.has(this.#here) ? this.#here : first;
      if (directory === undefined) return undefined;
      const files = this.#files.get(directory) ?? [];
      for (let id = files.at(-1); id !== undefined; id = files.at(-1)) {
        const file = this.catalog.describe(id);
        if (file?.isMissing && file.size > allowanceBytes) return undefined;
        files.pop();
        if (file?.isMissing) return { kind: "contents", id, ranges: [[0, file.size]] };
      }
      this.#files.delete(directory);
    }
  }
}
