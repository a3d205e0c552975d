import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { isLarge } from "./kinds.js";
import { LargeFiles } from "./large-files.js";
import type { Catalog, Known, Request, Source } from "./source.js";

/** What a listing is reckoned to cost. */
export const LISTING_BYTES = 8 * 1024;
/** Their sizes are not known until they come, so few are asked for at first. Each that proves short allows one more. */
const FIRST_LISTINGS_IN_FLIGHT = 16;
const MAX_LISTINGS_IN_FLIGHT = 128;
/** Directories that were cached cost no traffic, but looking through them takes time. */
const EXPANSIONS_PER_CALL = 32;

/**
 * How far a scan goes below a directory. To list one that only a colleague is using makes its files shared, so `careful` leaves
 * those out, and `subdirectories` takes in only those that are directly below.
 */
export const Depth = { none: 0, careful: 1, subdirectories: 2, all: 3 } as const;
export type Depth = (typeof Depth)[keyof typeof Depth];

/** Runs ahead of a program that is going through a directory, or through a tree. */
export class Scan implements Source {
  readonly isEvident = true;
  /** The program opens the files too, rather than only looking at their attributes. */
  readsFiles = false;
  /** Other files are set aside, until `reconsider`. */
  isLikely: (file: Known) => boolean = () => true;
  #setAside: Id[] = [];
  /** Every directory that it has come upon, and how far it goes from there. */
  readonly #reached = new Map<Id, Depth>();
  readonly #asked = new Set<Id>();
  readonly #toExpand = new Set<Id>();
  /** The directories of the tree in focus, as far as it has been expanded, and those of them that have work. */
  #near = new Set<Id>();
  #nearToExpand = new Set<Id>();
  #nearWithFiles = new Set<Id>();
  /** Those in which the program is at work, or soon will be. */
  readonly #entered = new Set<Id>();
  readonly #passedOver = new Set<Id>();
  readonly #changed = new Set<Id>();
  #isReviewDue = false;
  /** For each directory, the files that are still to be fetched, last first. */
  readonly #files = new Map<Id, Id[]>();
  /** Once the program has shown that it reads those too. */
  #large: LargeFiles | undefined;
  #listingsInFlight = 0;
  #listingsAllowed = FIRST_LISTINGS_IN_FLIGHT;
  #here: Id | undefined;
  #leftOut: Id | undefined;

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
    private readonly fetches: (file: Known) => boolean,
  ) {}

  covers(directory: Id): boolean {
    return this.#reached.has(directory);
  }

  addDirectory(directory: Id): void {
    const isNew = !this.#reached.has(directory);
    if (isNew) this.#reached.set(directory, Depth.none);
    if (isNew || this.#passedOver.delete(directory)) this.#toExpand.add(directory);
    this.#entered.add(directory);
  }

  addTree(root: Id, depth: Depth): void {
    if ((this.#reached.get(root) ?? Depth.none) >= depth) return;
    this.#reached.set(root, depth);
    this.#toExpand.add(root);
  }

  /** A tree within its reach goes before the rest, in place of any that did so far. */
  focusOn(root: Id): void {
    for (const directory of this.#nearToExpand) this.#toExpand.add(directory);
    this.#near = new Set([root]);
    this.#nearToExpand = new Set([root]);
    this.#nearWithFiles = new Set();
  }

  /** Another scan has this directory and all below it. */
  leaveOut(directory: Id): void {
    this.#leftOut = directory;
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
  }

  /** A colleague has changed a file that the program has not come to yet. */
  changed(file: Known): void {
    if (this.readsFiles && this.covers(file.parent) && this.fetches(file)) this.#changed.add(file.id);
  }

  reconsider(): void {
    for (const id of this.#setAside.splice(0).reverse()) this.#requeue(id);
  }

  /** The program still needs the server, so the files that have changed meanwhile are worth asking for. */
  wentOn(): void {
    this.#isReviewDue = this.#changed.size > 0;
  }

  next(allowanceBytes: number): Request | undefined {
    if (allowanceBytes <= 0) return undefined;
    if (this.#isReviewDue) return this.#review();
    return (
      this.#nextListing(this.#nearToExpand) ??
      this.#nextFile(this.#nearWithFiles, allowanceBytes) ??
      this.#nextListing(this.#toExpand) ??
      this.#nextFile(this.#files, allowanceBytes) ??
      (this.readsFiles ? this.#large?.next(allowanceBytes) : undefined)
    );
  }

  #nextListing(queue: Set<Id>): Request | undefined {
    let expansions = 0;
    for (const directory of queue) {
      if (++expansions > EXPANSIONS_PER_CALL || this.#listingsInFlight >= this.#listingsAllowed) break;
      queue.delete(directory);
      this.#toExpand.delete(directory);
      const mayShare = this.#reached.get(directory) === Depth.all || this.#entered.has(directory);
      if (!mayShare && this.catalog.mayBeColleagues(directory)) {
        this.#passedOver.add(directory);
        continue;
      }
      const children = this.catalog.children(directory);
      if (children) this.#expand(directory, children);
      if (!children?.every((child) => child.isValid) && !this.#asked.has(directory)) {
        this.#asked.add(directory);
        this.#listingsInFlight++;
        return { kind: "listing", id: directory };
      }
    }
    return undefined;
  }

  finished(request: Request, listingBytes = 0): void {
    if (request.kind === "validate") for (const id of request.ids) this.#requeue(id);
    if (request.kind !== "listing") return;
    this.#listingsInFlight--;
    const allowed = listingBytes <= LISTING_BYTES ? this.#listingsAllowed + 1 : FIRST_LISTINGS_IN_FLIGHT;
    this.#listingsAllowed = Math.min(MAX_LISTINGS_IN_FLIGHT, allowed);
    (this.#near.has(request.id) ? this.#nearToExpand : this.#toExpand).add(request.id);
  }

  #review(): Request {
    const ids = [...this.#changed];
    this.#changed.clear();
    this.#isReviewDue = false;
    return { kind: "validate", ids };
  }

  #requeue(id: Id): void {
    const file = this.catalog.describe(id);
    if (file?.isMissing && this.fetches(file) && !this.#files.get(file.parent)?.push(id))
      this.#files.set(file.parent, [id]);
  }

  #expand(directory: Id, children: readonly Known[]): void {
    const missing = children.filter((child) => child.isMissing);
    const wanted = missing.filter((child) => this.fetches(child));
    this.#large?.add(directory, missing.filter(isLarge));
    if (wanted.length > 0) this.#files.set(directory, wanted.map(({ id }) => id).reverse());
    const isNear = this.#near.has(directory);
    if (isNear && wanted.length > 0) this.#nearWithFiles.add(directory);
    const depth = this.#reached.get(directory);
    if (depth === Depth.none) return;
    for (const { id } of children.filter((child) => child.isDirectory && child.id !== this.#leftOut)) {
      this.addTree(id, depth === Depth.all ? Depth.all : Depth.careful);
      if (depth === Depth.subdirectories) this.addDirectory(id);
      if (isNear && !this.#near.has(id)) for (const near of [this.#near, this.#nearToExpand]) near.add(id);
    }
  }

  #nextFile(directories: Set<Id> | Map<Id, unknown>, allowanceBytes: number): Request | undefined {
    while (this.readsFiles && directories.size > 0) {
      const [first] = directories.keys();
      const directory = this.#here !== undefined && this.#files.has(this.#here) ? this.#here : first;
      if (directory === undefined) return undefined;
      const files = this.#files.get(directory) ?? [];
      for (let id = files.at(-1); id !== undefined; id = files.at(-1)) {
        const file = this.catalog.describe(id);
        const isSetAside = file?.isMissing && !this.isLikely(file);
        const isWanted = file?.isMissing && !isSetAside && this.fetches(file);
        if (isWanted && file.size > allowanceBytes) return undefined;
        files.pop();
        if (isSetAside) this.#setAside.push(id);
        if (isWanted) return { kind: "contents", id, ranges: [[0, file.size]] };
      }
      this.#files.delete(directory);
      directories.delete(directory);
    }
    return undefined;
  }
}
