import { setLatest } from "../platform/latest.js";
import type { Id } from "../protocol/ids.js";
import type { Name } from "../protocol/names.js";
import type { Account } from "./account.js";
import { extensionOf } from "./kinds.js";
import type { Catalog, Known, Request, Source } from "./source.js";
import { PROGRAM_GAP_MS } from "./spell.js";
import { MAX_AT_ONCE } from "./trail.js";

const MAX_GAP_MS = 30_000;
const FILES_NEEDED = 3;
const LEAD_FILES = 2;
/** Enough on each side for those files, with some directories between them. */
const NEAR_NAMES = 32;
const MAX_FILE_BYTES = 8 * 1024 * 1024;

interface Run {
  /** The last few files, all but the last of which were read through. */
  readonly recent: readonly Known[];
  readonly wanted: Id[];
  /** When the last one was. */
  readAtMs?: number;
}

let collator: Intl.Collator | undefined;

/** As people sort: `n9` before `n10`, and regardless of case. */
function byNumbers(a: string, b: string): number {
  collator ??= new Intl.Collator("en", { numeric: true });
  return collator.compare(a, b);
}

/** Keeps just ahead of someone who goes through a directory's files of one kind in order, too slowly for a scan: a slide show. */
export class Sequence implements Source {
  /** By directory, the oldest first. */
  readonly #runs = new Map<Id, Run>();

  constructor(
    private readonly catalog: Catalog,
    readonly account: Account,
  ) {}

  /** A program has begun to open a file that was not cached, or only by a guess. */
  began(file: Known, nowMs: number): void {
    const { recent = [], readAtMs = nowMs } = this.#runs.get(file.parent) ?? {};
    if (recent.at(-1)?.id === file.id) return;
    const goesOn = nowMs - readAtMs > PROGRAM_GAP_MS && nowMs - readAtMs < MAX_GAP_MS;
    const files = goesOn ? [...recent, file].slice(-FILES_NEEDED) : [file];
    const wanted = files.length === FILES_NEEDED ? this.#following(files) : [];
    setLatest(this.#runs, file.parent, { recent: files, wanted }, MAX_AT_ONCE);
  }

  /** Returns whether there is now something to fetch. */
  readThrough(id: Id, nowMs: number): boolean {
    const run = [...this.#runs.values()].find(({ recent }) => recent.at(-1)?.id === id);
    if (!run) return false;
    run.readAtMs = nowMs;
    return run.wanted.length > 0;
  }

  next(allowanceBytes: number): Request | undefined {
    // Until it has been read, the room in a full cache is needed for the file in hand.
    for (const { readAtMs, wanted } of this.#runs.values())
      while (readAtMs !== undefined && allowanceBytes > 0 && wanted.length > 0) {
        const file = this.catalog.describe(wanted.shift() as Id);
        if (!file?.isMissing) continue;
        const bytes = Math.min(file.size, MAX_FILE_BYTES, Math.ceil(allowanceBytes));
        return { kind: "contents", id: file.id, ranges: [[0, bytes]] };
      }
    return undefined;
  }

  finished(): void {}

  /** None unless the recent files are neighbours, forwards or backwards. */
  #following(recent: readonly Known[]): Id[] {
    const file = recent.at(-1) as Known;
    const extension = extensionOf(file);
    const alike = this.catalog.names(file.parent).filter(([name]) => extensionOf({ name }) === extension);
    // By bytes, `n10` also follows `n1`, but leads to `n100`. So the order of file managers is tried first.
    const sorted = alike.toSorted(([a], [b]) => byNumbers(a, b));
    return followingIn(this.#around(file, sorted), recent) ?? followingIn(this.#around(file, alike), recent) ?? [];
  }

  #around(file: Known, names: readonly [Name, Id][]): Id[] {
    const at = names.findIndex(([, id]) => id === file.id);
    const near = names.slice(Math.max(0, at - NEAR_NAMES), at + NEAR_NAMES).map(([, id]) => id);
    return near.filter((id) => this.catalog.describe(id)?.isDirectory === false);
  }
}

function followingIn(ids: readonly Id[], recent: readonly Known[]): Id[] | undefined {
  const at = ids.indexOf((recent.at(-1) as Known).id);
  const step = [1, -1].find((step) => recent.toReversed().every(({ id }, back) => ids[at - back * step] === id));
  return step ? Array.from({ length: LEAD_FILES }, (_, index) => ids[at + (index + 1) * step] ?? []).flat() : undefined;
}
