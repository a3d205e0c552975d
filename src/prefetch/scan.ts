import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { isLarge } from "./kinds.js";
import { LargeFiles } from "./large-files.js";
import { type Bearing, Shelf } from "./shelf.js";
import { type Catalog, type Known, MAX_SCANNED_ENTRIES, type Request, type Source } from "./source.js";
import type { Taste } from "./taste.js";

/** What a listing is reckoned to cost. */
export const LISTING_BYTES = 8 * 1024;
/** Their sizes are not known until they come, so few are asked for at first. Each that proves short allows one more. */
const FIRST_LISTINGS_IN_FLIGHT = 16;
const MAX_LISTINGS_IN_FLIGHT = 128;
/** Directories that were cached cost no traffic, but looking through them takes time. */
const EXPANSIONS_PER_CALL = 32;
const FILES_PER_CALL = 2000;
/** After so many misses in a directory that is too long for a guess, the scan takes on all of it. */
const MISSES_FOR_ALL = 4;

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
  /** Files that it does not want are set aside, until `reconsider`. */
  taste: Taste | undefined;
  /** The directories that have such files. */
  readonly #setAside = new Set<Id>();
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
  readonly #files = new Map<Id, Shelf>();
  /** As of the last miss. */
  #bearing: Bearing | undefined;
  /** The misses in each directory of which it knows only a part. */
  readonly #long = new Map<Id, number>();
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

  /**
   * The program waits for a file that was not asked for, so what follows that one comes first. Returns whether it was the next, and
   * so only lacked the allowance.
   */
  missed(bearing: Bearing): boolean {
    const directory = bearing.file.parent;
    const misses = this.#long.get(directory);
    if (misses !== undefined) this.#long.set(directory, misses + 1);
    if (misses === MISSES_FOR_ALL - 1) {
      this.#asked.delete(directory);
      this.#toExpand.add(directory);
    }
    this.#bearing = bearing;
    return this.#aim(directory);
  }

  putBack(id: Id): void {
    this.#requeue(id);
  }

  /** A colleague has changed a file that the program has not come to yet. */
  changed(file: Known): void {
    if (this.covers(file.parent)) this.#changed.add(file.id);
  }

  /** Directories that the program has been in come last. */
  reconsider(): void {
    for (const directory of this.#setAside) if (!this.#entered.has(directory)) this.#toExpand.add(directory);
    for (const directory of this.#setAside) this.#toExpand.add(directory);
    this.#setAside.clear();
  }

  /** The program still needs the server, so the files that have changed meanwhile are worth asking for, if it looks at files. */
  wentOn(hasFoundStale = false): void {
    this.#isReviewDue ||= this.#changed.size > 0 && (this.readsFiles || hasFoundStale);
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
      const isLong = children ? children.length >= MAX_SCANNED_ENTRIES : this.#asked.has(directory);
      if (isLong && !this.#long.has(directory)) this.#long.set(directory, 0);
      if (children) this.#expand(directory, children);
      if (!children?.every((child) => child.isValid) && !this.#asked.has(directory)) {
        this.#asked.add(directory);
        this.#listingsInFlight++;
        return { kind: "listing", id: directory, ...(this.#wantsAll(directory) && { isWhole: true }) };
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
    if (!file?.isMissing || !this.fetches(file)) return;
    const shelf = this.#files.get(file.parent) ?? new Shelf(this.catalog, []);
    this.#files.set(file.parent, shelf);
    shelf.add(file);
  }

  #wantsAll(directory: Id): boolean {
    return (this.#long.get(directory) ?? 0) >= MISSES_FOR_ALL;
  }

  #expand(directory: Id, children: readonly Known[]): void {
    const missing = children.filter((child) => child.isMissing);
    const wanted = this.#wantsAll(directory)
      ? this.catalog.allChildren(directory)
      : missing.filter((child) => this.fetches(child)).map(({ id }) => id);
    this.#large?.add(
      directory,
      children.filter((child) => (child.isMissing || child.unsent) && isLarge(child)),
    );
    if (wanted.length > 0) this.#files.set(directory, new Shelf(this.catalog, wanted));
    this.#aim(directory);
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

  #aim(directory: Id): boolean {
    const [shelf, bearing] = [this.#files.get(directory), this.#bearing];
    if (!shelf || bearing?.file.parent !== directory) return false;
    const passed = shelf.aim(bearing);
    if (passed) this.taste?.passedOver(passed, bearing);
    return passed?.every((file) => !file.isMissing || this.taste?.wants(file) === false) ?? false;
  }

  #nextFile(directories: Set<Id> | Map<Id, unknown>, allowanceBytes: number): Request | undefined {
    for (let looked = 0; this.readsFiles && directories.size > 0; ) {
      const [first] = directories.keys();
      const directory = this.#here !== undefined && this.#files.has(this.#here) ? this.#here : first;
      if (directory === undefined) return undefined;
      const shelf = this.#files.get(directory);
      for (let id = shelf?.next; id !== undefined; id = shelf?.next) {
        if (++looked > FILES_PER_CALL) return undefined;
        const file = this.catalog.describe(id);
        const isSetAside = file?.isMissing && this.taste?.wants(file) === false;
        const isWanted = file?.isMissing && !isSetAside && this.fetches(file);
        if (isWanted && file.size > allowanceBytes) return undefined;
        shelf?.take();
        if (isSetAside) this.#setAside.add(directory);
        if (isWanted) return { kind: "contents", id, ranges: [[0, file.size]] };
      }
      this.#files.delete(directory);
      directories.delete(directory);
    }
    return undefined;
  }
}
