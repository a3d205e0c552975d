import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Account } from "./account.js";

/** A guess fetches no more of one directory's listing. */
export const MAX_GUESSED_ENTRIES = 1000;

/** A scan looks at no more of one directory at a time. */
export const MAX_SCANNED_ENTRIES = 10_000;

export type Range = readonly [start: number, end: number];

export function bytesOf(ranges: readonly Range[]): number {
  return ranges.reduce((sum, [start, end]) => sum + end - start, 0);
}

/** A file or a directory, as the cache knows it. */
export interface Known {
  readonly id: Id;
  readonly parent: Id;
  readonly name: Name;
  readonly isDirectory: boolean;
  readonly size: number;
  readonly group: Id | undefined;
  /** Its attributes are covered by a promise. */
  readonly isValid: boolean;
  /** A regular file whose contents are on the server and not wholly in the cache. */
  readonly isMissing: boolean;
  /** A version that a colleague has saved, and that is not on the server yet. `size` is then that one's. */
  readonly unsent?: Id | undefined;
}

/** What the prefetcher may ask of the cache. No call waits. */
export interface Catalog {
  /** For a mount point, its volume's root, which is what programs find there. */
  describe(id: Id): Known | undefined;
  find(parent: Id, name: Name): Id | undefined;
  /** In the order in which programs list them. Undefined unless the cached listing is current. */
  children(directory: Id): Known[] | undefined;
  /** The same by their names alone, which costs far less. */
  names(directory: Id): [Name, Id][];
  /** In the same order, and beyond `MAX_SCANNED_ENTRIES` too. */
  allChildren(directory: Id): Id[];
  /** The names that `children` would go through. 0 unless the cached listing is current. */
  countChildren(directory: Id): number;
  /** It was listed once, so that only its changes need to be asked for. */
  hasStaleListing(directory: Id): boolean;
  /** Another device may be using it, and no program here has been in it. */
  mayBeColleagues(directory: Id): boolean;
  /** Undefined unless they have been fetched lately. */
  members(group: Id): readonly Id[] | undefined;
}

export type Request =
  | { readonly kind: "contents"; readonly id: Id; readonly ranges: readonly Range[] }
  /** Takes a colleague's version while it is being uploaded. A later request for that file takes over its charge. */
  | { readonly kind: "relay"; readonly id: Id; readonly maxBytes: number }
  /** Brings a directory up to date: its names, and the attributes of what they name. `isWhole`: however many there are. */
  | { readonly kind: "listing"; readonly id: Id; readonly isWhole?: boolean }
  /** Asks about directories' names and files' attributes, without making any writer hurry. It may bring no promise. */
  | { readonly kind: "glance"; readonly directories: readonly Id[]; readonly ids: readonly Id[] }
  | { readonly kind: "group"; readonly id: Id }
  | { readonly kind: "validate"; readonly ids: readonly Id[] };

/** One reason to think that some files will be wanted. */
export interface Source {
  readonly account: Account;
  /** What it follows is evidence in itself, so it is trusted before any of its guesses has been used. */
  readonly isEvident?: boolean;
  /** Undefined if it has nothing to ask for now, or nothing within `allowanceBytes`. */
  next(allowanceBytes: number): Request | undefined;
  /** With the size of the listing, if one has come. */
  finished(request: Request, listingBytes?: number): void;
  /** A file that it asked for had no room in the cache, and should be asked for again. */
  putBack?(id: Id): void;
  /** A program has opened a file that it may have asked for. */
  opened?(file: Known): void;
}

/** Ranges cut into steps. The size of each is asked for when its turn comes. */
export function* inSteps(ranges: Iterable<Range>, stepBytes: () => number): Generator<Range> {
  for (const [from, to] of ranges)
    for (let [start, end] = [from, from]; start < to; start = end) {
      end = Math.min(to, start + stepBytes());
      yield [start, end];
    }
}
