import type { Id } from "../protocol/ids.js";
import type { Account } from "./account.js";
import { extensionOf } from "./kinds.js";
import type { Catalog, Known, Request, Source } from "./source.js";
import { PROGRAM_GAP_MS } from "./spell.js";

const MAX_GAP_MS = 30_000;
const FILES_NEEDED = 3;
const LEAD_FILES = 2;
const MAX_FILE_BYTES = 8 * 1024 * 1024;

let collator: Intl.Collator | undefined;

/** As people sort: `n9` before `n10`, and regardless of case. */
function byNumbers(a: string, b: string): number {
  collator ??= new Intl.Collator("en", { numeric: true });
  return collator.compare(a, b);
}

/** Keeps just ahead of someone who goes through a directory's files of one kind in order, too slowly for a scan: a slide show. */
export class Sequence implements Source {
  /** The last few files, all but the last of which were read through. */
  #recent: Known[] = [];
  #readAtMs: number | undefined;
  #wanted: Id[] = [];

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
  ) {}

  /** A program has begun to open a file that was not cached, or only by a guess. */
  began(file: Known, nowMs: number): void {
    const last = this.#recent.at(-1);
    if (last?.id === file.id) return;
    const gapMs = nowMs - (this.#readAtMs ?? nowMs);
    const goesOn = last?.parent === file.parent && gapMs > PROGRAM_GAP_MS && gapMs < MAX_GAP_MS;
    this.#recent = goesOn ? [...this.#recent, file].slice(-FILES_NEEDED) : [file];
    this.#readAtMs = undefined;
    this.#wanted = this.#recent.length === FILES_NEEDED ? this.#following(file) : [];
  }

  /** Returns whether there is now something to fetch. */
  readThrough(id: Id, nowMs: number): boolean {
    if (this.#recent.at(-1)?.id !== id) return false;
    this.#readAtMs = nowMs;
    return this.#wanted.length > 0;
  }

  next(allowanceBytes: number): Request | undefined {
    // Until it has been read, the room in a full cache is needed for the file in hand.
    if (this.#readAtMs === undefined) return undefined;
    while (allowanceBytes > 0 && this.#wanted.length > 0) {
      const file = this.catalog.describe(this.#wanted.shift() as Id);
      if (!file?.isMissing) continue;
      const bytes = Math.min(file.size, MAX_FILE_BYTES, Math.ceil(allowanceBytes));
      return { kind: "contents", id: file.id, ranges: [[0, bytes]] };
    }
    return undefined;
  }

  finished(): void {}

  /** None unless the recent files are neighbours, forwards or backwards. */
  #following(file: Known): Id[] {
    const extension = extensionOf(file);
    const alike = (this.catalog.children(file.parent) ?? []).filter(
      (other) => !other.isDirectory && extensionOf(other) === extension,
    );
    // By bytes, `n10` also follows `n1`, but leads to `n100`. So the order of file managers is tried first.
    const natural = this.#followingIn(
      alike.toSorted((a, b) => byNumbers(a.name, b.name)),
      file,
    );
    return natural.length > 0 ? natural : this.#followingIn(alike, file);
  }

  #followingIn(files: readonly Known[], file: Known): Id[] {
    const ids = files.map(({ id }) => id);
    const at = ids.indexOf(file.id);
    const step = [1, -1].find((step) =>
      this.#recent.toReversed().every(({ id }, back) => ids[at - back * step] === id),
    );
    return step ? Array.from({ length: LEAD_FILES }, (_, index) => ids[at + (index + 1) * step] ?? []).flat() : [];
  }
}
