import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Account } from "./account.js";
import { type Catalog, type Known, MAX_GUESSED_ENTRIES, type Request, type Source } from "./source.js";

/** A file is watched for this long after a program has opened it. */
export const WATCH_MS = 10 * 60_000;
const MAX_WATCHED = 2000;
/** Between two opens, this many of its versions are relayed and fetched, and this many callbacks are followed up. A save causes two or three. */
const MAX_VERSIONS = 2;
const MAX_CALLBACKS = 8;
/** A glance fails while the writer's changes are on their way, and no callback says when they have arrived. */
const MAX_GLANCES = 3;

interface Watch {
  id: Id;
  readonly parent: Id;
  readonly name: Name;
  readonly untilMs: number;
  /** All of it has been wanted, and not only a part. */
  isWhole: boolean;
  versions: number;
  callbacks: number;
  relays: number;
  /** The last version that was relayed, and what that still holds of the allowance. */
  relayed?: Id;
  heldBytes: number;
}

/** The glances that have been taken since a callback. */
interface Attempts {
  atDirectory: number;
  atFile: number;
}

/** Colleagues' new versions of the files that programs here have lately read. */
export class Revisions implements Source {
  readonly #watched = new Map<Id, Watch>();
  readonly #due = new Map<Watch, Attempts>();
  /** By directory, those that are due or whose glances have run out. Its callback comes when the writer's names have arrived. */
  readonly #unsettled = new Map<Id, Set<Watch>>();
  #isGlancing = false;

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
  ) {}

  began({ id, parent, name, isMissing }: Known, nowMs: number): void {
    this.#drop(this.#watched.get(id));
    this.#watched.set(id, {
      id,
      parent,
      name,
      untilMs: nowMs + WATCH_MS,
      isWhole: !isMissing,
      versions: 0,
      callbacks: 0,
      relays: 0,
      heldBytes: 0,
    });
    if (this.#watched.size <= MAX_WATCHED) return;
    for (const oldest of [...this.#watched.values()].slice(0, MAX_WATCHED / 4)) this.#drop(oldest);
  }

  readThrough(id: Id): void {
    const watch = this.#watched.get(id);
    if (watch) watch.isWhole = true;
  }

  /** A file or a directory has been called back. Returns whether there is something to follow up. */
  changed(id: Id, nowMs: number): boolean {
    for (const watch of this.#unsettled.get(id) ?? [this.#watched.get(id)]) {
      const isWanted = watch?.isWhole && nowMs <= watch.untilMs && watch.versions < MAX_VERSIONS;
      if (!isWanted || ++watch.callbacks > MAX_CALLBACKS) continue;
      this.#due.set(watch, { atDirectory: 0, atFile: 0 });
      this.#unsettled.set(watch.parent, (this.#unsettled.get(watch.parent) ?? new Set<Watch>()).add(watch));
    }
    return this.#due.size > 0;
  }

  next(allowanceBytes: number): Request | undefined {
    if (allowanceBytes <= 0) for (const watch of this.#due.keys()) if (watch.heldBytes === 0) this.#due.delete(watch);
    if (this.#isGlancing) return undefined;
    return this.#nextVersion(allowanceBytes) ?? this.#glance();
  }

  finished(request: Request): void {
    if (request.kind === "glance") this.#isGlancing = false;
  }

  #nextVersion(allowanceBytes: number): Request | undefined {
    for (const [watch, attempts] of this.#due) {
      if (this.#needsListing(watch, attempts)) continue;
      const file = this.#follow(watch);
      if (file && !file.isValid && attempts.atFile < MAX_GLANCES) continue;
      this.#due.delete(watch);
      if (file?.isValid && !this.catalog.hasStaleListing(watch.parent)) this.#settle(watch);
      const request = file?.isValid ? this.#requestFor(watch, file, allowanceBytes) : undefined;
      if (request) return request;
    }
    return undefined;
  }

  #requestFor(watch: Watch, { id, size, unsent, isMissing }: Known, allowanceBytes: number): Request | undefined {
    const bytes = Math.min(size, Math.ceil(Math.max(0, allowanceBytes) + watch.heldBytes));
    if (unsent && unsent !== watch.relayed && ++watch.relays <= MAX_VERSIONS) watch.relayed = unsent;
    if (unsent && unsent === watch.relayed) {
      watch.heldBytes = bytes;
      return { kind: "relay", id, maxBytes: bytes };
    }
    if (!isMissing) return undefined;
    watch.heldBytes = 0;
    watch.versions++;
    return { kind: "contents", id, ranges: [[0, bytes]] };
  }

  /** Names come first, since a file that a rename has replaced must pass on its cached version before it is found gone. */
  #glance(): Request | undefined {
    const [directories, ids] = [new Set<Id>(), new Set<Id>()];
    for (const [watch, attempts] of this.#due) {
      if (directories.size + ids.size === MAX_GUESSED_ENTRIES) break;
      if (this.#needsListing(watch, attempts)) {
        attempts.atDirectory++;
        directories.add(watch.parent);
      } else {
        attempts.atFile++;
        ids.add(watch.id);
      }
    }
    this.#isGlancing = this.#due.size > 0;
    return this.#isGlancing ? { kind: "glance", directories: [...directories], ids: [...ids] } : undefined;
  }

  #needsListing({ parent }: Watch, { atDirectory }: Attempts): boolean {
    return atDirectory < MAX_GLANCES && this.catalog.hasStaleListing(parent);
  }

  /** The watch passes to whatever has been saved under the name. */
  #follow(watch: Watch): Known | undefined {
    const id = this.catalog.find(watch.parent, watch.name);
    if (id === undefined || (id !== watch.id && this.#watched.has(id))) return undefined;
    if (id !== watch.id) {
      this.#watched.delete(watch.id);
      this.#watched.set(id, watch);
      [watch.id, watch.heldBytes] = [id, 0];
    }
    return this.catalog.describe(id);
  }

  #drop(watch: Watch | undefined): void {
    if (!watch) return;
    this.#watched.delete(watch.id);
    this.#due.delete(watch);
    this.#settle(watch);
  }

  #settle(watch: Watch): void {
    const others = this.#unsettled.get(watch.parent);
    if (others?.delete(watch) && others.size === 0) this.#unsettled.delete(watch.parent);
  }
}
