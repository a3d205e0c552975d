import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { isLarge, LargeFiles } from "./large-files.js";
import type { Catalog, Known, Request, Source } from "./source.js";

/** What a listing is reckoned to cost. */
export const LISTING_BYTES = 8 * 1024;
/** Their sizes are not known until they come, so few are asked for at first. Each that proves short allows one more. */
const FIRST_LISTINGS_IN_FLIGHT = 16;
const MAX_LISTINGS_IN_FLIGHT = 128;
/** Directories that were cached cost no traffic, but looking through them takes time. */
const EXPANSIONS_PER_CALL = 32;

/**
 * Runs ahead of a program that is going through a directory, or through a tree. Until it is widened it lists no directory that
 * only a colleague is using, which would make its files shared.
 */
export class Scan implements Source {
  /** The program opens the files too, rather than only looking at their attributes. */
  readsFiles = false;
  /** Every directory that it has come upon, and whether it goes on below that. */
  readonly #reached = new Map<Id, boolean>();
  readonly #asked = new Set<Id>();
  readonly #toExpand = new Set<Id>();
  readonly #entered = new Set<Id>();
  readonly #passedOver = new Set<Id>();
  #isWide = false;
  readonly #changed = new Set<Id>();
  #isReviewDue = false;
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
    private readonly fetches: (file: Known) => boolean,
  ) {}

  covers(directory: Id): boolean {
    return this.#reached.has(directory);
  }

  /** One in which the program is at work. */
  addDirectory(directory: Id): void {
    const isNew = !this.#reached.has(directory);
    if (isNew) this.#reached.set(directory, false);
    if (isNew || this.#passedOver.delete(directory)) this.#toExpand.add(directory);
    this.#entered.add(directory);
  }

  addTree(root: Id): void {
    if (this.#reached.get(root)) return;
    this.#reached.set(root, true);
    this.#toExpand.add(root);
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

  /** The program still needs the server, so the files that have changed meanwhile are worth asking for. */
  wentOn(): void {
    this.#isReviewDue = this.#changed.size > 0;
  }

  /** From now on it enters colleagues' directories too. */
  widen(): void {
    this.#isWide = true;
    for (const directory of this.#passedOver) this.#toExpand.add(directory);
    this.#passedOver.clear();
  }

  next(allowanceBytes: number): Request | undefined {
    if (allowanceBytes <= 0) return undefined;
    if (this.#isReviewDue) return this.#review();
    let expansions = 0;
    for (const directory of this.#toExpand) {
      if (++expansions > EXPANSIONS_PER_CALL || this.#listingsInFlight >= this.#listingsAllowed) break;
      this.#toExpand.delete(directory);
      if (!this.#isWide && !this.#entered.has(directory) && this.catalog.mayBeColleagues(directory)) {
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
    if (!this.readsFiles) return undefined;
    return this.#nextFile(allowanceBytes) ?? this.#large?.next(allowanceBytes);
  }

  finished(request: Request, listingBytes = 0): void {
    if (request.kind === "validate") for (const id of request.ids) this.#requeue(id);
    if (request.kind !== "listing") return;
    this.#listingsInFlight--;
    const allowed = listingBytes <= LISTING_BYTES ? this.#listingsAllowed + 1 : FIRST_LISTINGS_IN_FLIGHT;
    this.#listingsAllowed = Math.min(MAX_LISTINGS_IN_FLIGHT, allowed);
    this.#toExpand.add(request.id);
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
    if (this.#reached.get(directory)) for (const child of children) if (child.isDirectory) this.addTree(child.id);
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
