/**
 * What to fetch next. The cache manager tells it of accesses and asks it for requests; it touches no network and no disk.
 *
 * As in the paper, an access moves its file's group to the head of the prefetch list. Scans and habits put lists there too.
 * Each list has an allowance of bytes that grows when its files are used, so a wrong guess costs little and stops by itself.
 */

import type { Clock } from "../platform/clock.js";
import { setLatest } from "../platform/latest.js";
import type { Id } from "../protocol/ids.js";
import { LISTED_ENTRY_BYTES } from "../protocol/limits.js";
import { Account } from "./account.js";
import { FileList } from "./file-list.js";
import { type Habits, keyOf, placeOf } from "./habits.js";
import { isSmall } from "./kinds.js";
import { NameList } from "./name-list.js";
import { Revisions } from "./revisions.js";
import { Samples } from "./samples.js";
import { LISTING_BYTES, Scan } from "./scan.js";
import { Sequence } from "./sequence.js";
import {
  bytesOf,
  type Catalog,
  type Known,
  MAX_GUESSED_ENTRIES,
  type Range,
  type Request,
  type Source,
} from "./source.js";
import { type ScanKind, Spell, type SpellPorts } from "./spell.js";
import { type Downlink, Steps } from "./steps.js";

const MB = 1024 * 1024;
const MAX_SOURCES = 64;
const MIN_LISTING_BYTES = 2048;
const MAX_GUESSES = 50_000;
const HABIT_FILES = 64;
/** The most that one miss lets a scan spend. */
const MAX_IDLE_BYTES = MB / 4;
/** A spread's program counts as at work this long after its last hit or miss, even if others keep the spell going. */
const SPREAD_BUSY_MS = 700;
/** A list that nothing has touched for this long is dropped. */
const IDLE_SOURCE_MS = 60_000;

export interface PrefetchSettings {
  /** `groups` follows only the groups that users have made, as in the paper. `off` suits a metered link. */
  readonly prefetch: "learned" | "groups" | "off";
  /** The most that may have been fetched on a guess and not used. */
  readonly prefetchBudgetBytes: number;
}

/** A call by a program, from when it began until it was answered. */
export interface Access {
  readonly node: Known;
  /** It cannot be answered from the cache. */
  readonly isMiss: boolean;
  /** Of a miss: what the link carries in a round trip. */
  readonly roundTripBytes?: number | undefined;
}

export class Prefetcher {
  /** What the next listing is reckoned to take on the link, from those that have lately come. */
  listingBytes = LISTING_BYTES;
  /** The prefetch list, with its head last, and when each was last touched. */
  readonly #sources = new Map<Source, number>();
  readonly #groups = new Map<Id, FileList>();
  readonly #guesses = new Map<Id, { readonly source: Source; readonly bytes: number; readonly isRelay: boolean }>();
  /** Files whose contents are on their way. */
  readonly #coming = new Set<Id>();
  readonly #askedBy = new WeakMap<Request, Source>();
  readonly #kinds = new WeakMap<Source, ScanKind>();
  /** About how many bytes are on their way. */
  readonly #flying: Record<ScanKind, number> = { scans: 0, spreads: 0 };
  #spreadBusyUntilMs = Number.NEGATIVE_INFINITY;
  readonly #accounts: Record<"groups" | "habits" | ScanKind, Account>;
  #lastMember: Id | undefined;
  #habit: NameList | undefined;
  readonly #revisions: Revisions;
  readonly #samples: Samples;
  readonly #sequence: Sequence;
  readonly #steps: Steps;
  readonly #spellPorts: SpellPorts;
  #spell: Spell;
  /** The sources that this spell has given reason for. */
  #promoted = new WeakSet<Source>();
  readonly #resting = new Set<Source>();

  constructor(
    private readonly clock: Clock,
    private readonly catalog: Catalog,
    private readonly habits: Habits,
    private readonly settings: () => PrefetchSettings,
  ) {
    const all = new Account(clock, Number.POSITIVE_INFINITY, undefined, () => settings().prefetchBudgetBytes);
    this.#accounts = {
      groups: new Account(clock, 8 * MB, all),
      scans: new Account(clock, 4 * MB, all),
      spreads: new Account(clock, 2 * MB, all),
      habits: new Account(clock, 4 * MB, all),
    };
    this.#revisions = new Revisions(catalog, new Account(clock, 4 * MB, all));
    this.#samples = new Samples(catalog, new Account(clock, 1.25 * MB, this.#accounts.scans));
    this.#sequence = new Sequence(catalog, new Account(clock, 4 * MB, all));
    this.#steps = new Steps(new Account(clock, MB / 4, all));
    this.#spellPorts = {
      catalog,
      newScan: (kind, fetches, startBytes = MB) => {
        const scan = new Scan(catalog, new Account(clock, startBytes, this.#accounts[kind]), fetches);
        this.#kinds.set(scan, kind);
        return scan;
      },
      isSampled: (file) => this.#samples.covers(file, clock.nowMs()),
      promote: (scan) => this.#promote(scan),
    };
    this.#spell = new Spell(this.#spellPorts);
  }

  get isIdle(): boolean {
    return this.#sources.size === 0;
  }

  /** A program has begun to open a file, or to list a directory. `ended` must follow. */
  began({ node, isMiss, roundTripBytes = 0 }: Access): void {
    const { prefetch } = this.settings();
    const spell = this.#enterSpell();
    if (prefetch === "off") return;
    if (isMiss) this.#resting.clear();
    const wasGuessed = this.#credit(node);
    if (prefetch === "learned") {
      const isNeeded = isMiss || wasGuessed;
      if (isNeeded) spell.needed(node, isMiss);
      if (node.isDirectory) spell.listed(node);
      else {
        if (this.habits.opened(keyOf(node.parent, node.name), this.clock.nowMs()) || isNeeded) this.#followHabit(node);
        if (isNeeded) this.#sequence.began(node, this.clock.nowMs());
        spell.opened(node, isNeeded);
        this.#revisions.began(node, this.clock.nowMs());
        if (!isSmall(node) && this.#samples.began(node, this.clock.nowMs())) this.#promote(this.#samples);
      }
      if (isMiss && !wasGuessed) spell.waitsFor(node, Math.min(MAX_IDLE_BYTES, roundTripBytes));
    }
    if (node.group !== undefined) this.#followGroup(node.group, node.id);
  }

  isGuessed(id: Id): boolean {
    return this.#guesses.has(id);
  }

  /**
   * As `began`, for a name that is not cached, or is in a directory whose listing was a guess. With `stale`, for the outdated
   * attributes of that node in the directory. `roundTripBytes` is as for an access.
   */
  beganLookup(directory: Known, stale?: Id, roundTripBytes = 0): void {
    const spell = this.#enterSpell(stale !== undefined);
    if (this.settings().prefetch !== "learned") return;
    this.#credit(directory);
    if (stale !== undefined) spell.foundStale(directory, stale);
    spell.missedName(directory.id, Math.min(MAX_IDLE_BYTES, roundTripBytes));
  }

  /** How much the server may add to the reply to a lookup. */
  aheadBytes(link: Downlink): number {
    return this.settings().prefetch === "learned" ? this.#steps.bytesFor(link) : 0;
  }

  /** It has added a file's contents, or a directory's listing. */
  cameAhead(id: Id, bytes: number): void {
    if (!this.#guesses.has(id)) this.#remember(id, this.#steps, bytes);
  }

  /** A colleague has changed these nodes. */
  changed(ids: readonly Id[]): void {
    const nowMs = this.clock.nowMs();
    if (this.#spell.takesStale(nowMs)) for (const id of ids) this.#spell.changed(id);
    if (this.settings().prefetch !== "learned") return;
    for (const id of ids) if (this.#revisions.changed(id, nowMs)) this.#promote(this.#revisions);
  }

  /** A program has read a part of a file. */
  read(id: Id, range: Range): void {
    const nowMs = this.clock.nowMs();
    this.#spell.read(id, bytesOf([range]), this.#samples.read(id, range, nowMs), nowMs);
  }

  /** Whether a wait, for a read of `file` or for something that tells nothing, keeps the spell going. `ended` must then follow. */
  beganWait(file?: Id): boolean {
    const counts = file === undefined ? !this.#spell.isOver(this.clock.nowMs()) : this.#spell.countsReadsOf(file);
    if (counts) this.#spell.began();
    return counts;
  }

  ended(): void {
    this.#spell.ended(this.clock.nowMs());
  }

  /** A program has made a call that tells nothing of what it will want, except that it is still at work. */
  stirred(): void {
    this.#spell.stirred(this.clock.nowMs());
  }

  /** A program has read all of a file. However long that took, an open that follows at once belongs to the same spell. */
  readThrough(id: Id): void {
    const nowMs = this.clock.nowMs();
    this.#spell.readThrough(id, nowMs);
    this.#revisions.readThrough(id);
    if (this.#sequence.readThrough(id, nowMs)) this.#promote(this.#sequence);
  }

  /**
   * With `provenOnly`, lists none of whose guesses has been used yet must wait. With `isCrowded`, pressing requests will take a
   * share of the link from a long transfer, and must be likelier. With `pressingOnly`, there is no room for others.
   */
  next(provenOnly: boolean, isCrowded = false, pressingOnly = false): Request | undefined {
    if (this.settings().prefetch === "off") return undefined;
    for (const source of this.#inTurn()) {
      if (!this.#isListed(source)) this.#sources.delete(source);
      else if (this.#resting.has(source)) continue;
      else if (pressingOnly ? this.#isPressing(source) : !provenOnly || isTrusted(source)) {
        const { account } = source;
        const bytes = isCrowded && this.#isPressing(source) ? account.thriftyBytes() : account.allowanceBytes();
        let request: Request | undefined;
        do request = source.next(bytes);
        while (request?.kind === "contents" && this.#coming.has(request.id));
        if (request) return this.#charge(source, request);
      }
    }
    return undefined;
  }

  /** Whether a request comes from a list that has nothing to show yet, and so should never delay a program. */
  isUnproven(request: Request): boolean {
    const source = this.#askedBy.get(request);
    return source !== undefined && !isTrusted(source);
  }

  /** Whether a request comes from a scan whose program is at work, and will soon wait for it. */
  isPressing(request: Request): boolean {
    return this.#isPressing(this.#askedBy.get(request));
  }

  /** Whether it succeeded or not. `isCutShort`: a listing had more entries than a guess may fetch. */
  finished(request: Request, isCutShort = false): void {
    const source = this.#askedBy.get(request);
    this.#fly(request, -1);
    if (request.kind === "contents") this.#coming.delete(request.id);
    source?.finished(request, request.kind === "listing" ? this.#recharge(request.id, isCutShort) : undefined);
    if (source && this.#sources.has(source)) this.#sources.set(source, this.clock.nowMs());
  }

  /**
   * In place of `finished`, if the cache has no room for a request. Its source then rests until a program's own miss may have made
   * some. False if the source cannot take it back.
   */
  putBack(request: Request): boolean {
    const source = this.#askedBy.get(request);
    if (request.kind !== "contents" || !source?.putBack) return false;
    this.#coming.delete(request.id);
    if (this.#guesses.delete(request.id)) source.account.guessed(-bytesOf(request.ranges));
    this.#fly(request, -1);
    source.putBack(request.id);
    this.#resting.add(source);
    return true;
  }

  /** The head of the list first. A search renews its place there at every open, so a build beside it is let have half the link. */
  #inTurn(): Source[] {
    const sources = [...this.#sources.keys()].reverse();
    if (this.#flying.spreads >= this.#flying.scans || this.clock.nowMs() > this.#spreadBusyUntilMs) return sources;
    const first = sources.filter((source) => this.#kinds.get(source) === "spreads" && this.#isPressing(source));
    return [...new Set([...first, ...sources])];
  }

  #fly(request: Request, sign: 1 | -1): void {
    const source = this.#askedBy.get(request);
    const kind = source && this.#kinds.get(source);
    if (kind)
      this.#flying[kind] += sign * (MIN_LISTING_BYTES + (request.kind === "contents" ? bytesOf(request.ranges) : 0));
  }

  #isPressing(source: Source | undefined): boolean {
    return source?.isEvident === true && this.#promoted.has(source) && !this.#spell.isOver(this.clock.nowMs());
  }

  #enterSpell(isStale = false): Spell {
    const nowMs = this.clock.nowMs();
    if (isStale ? !this.#spell.takesStale(nowMs) : this.#spell.isOver(nowMs)) {
      this.#spell = new Spell(this.#spellPorts);
      this.#promoted = new WeakSet();
    }
    this.#spell.began();
    return this.#spell;
  }

  /** A listing is charged by its size once that is known. Returns that size. */
  #recharge(directory: Id, isCutShort: boolean): number {
    const guess = this.#guesses.get(directory);
    const bytes = (isCutShort ? MAX_GUESSED_ENTRIES : this.catalog.countChildren(directory)) * LISTED_ENTRY_BYTES;
    const expected = Math.min(LISTING_BYTES, Math.max(MIN_LISTING_BYTES, bytes));
    this.listingBytes = Math.max(expected, Math.round(this.listingBytes + (expected - this.listingBytes) / 4));
    if (guess) {
      const charge = Math.max(MIN_LISTING_BYTES, bytes);
      guess.source.account.guessed(charge - guess.bytes);
      this.#guesses.set(directory, { ...guess, bytes: charge });
    }
    return bytes;
  }

  #charge(source: Source, request: Request): Request {
    this.#askedBy.set(request, source);
    this.#fly(request, 1);
    if (request.kind === "relay") this.#remember(request.id, source, request.maxBytes, true);
    // Two scans may ask for one listing, which is fetched once.
    if (request.kind === "listing" && !this.#guesses.has(request.id)) this.#remember(request.id, source, LISTING_BYTES);
    if (request.kind === "contents") {
      this.#coming.add(request.id);
      this.#remember(request.id, source, bytesOf(request.ranges));
    }
    return request;
  }

  #remember(id: Id, source: Source, bytes: number, isRelay = false): void {
    const earlier = this.#guesses.get(id);
    if (earlier?.isRelay) earlier.source.account.guessed(-earlier.bytes);
    source.account.guessed(bytes);
    this.#guesses.set(id, { source, bytes, isRelay });
    if (this.#guesses.size > MAX_GUESSES)
      for (const old of [...this.#guesses.keys()].slice(0, MAX_GUESSES / 10)) this.#guesses.delete(old);
  }

  #credit(node: Known): boolean {
    const guess = this.#guesses.get(node.id);
    this.#guesses.delete(node.id);
    guess?.source.account.used(guess.bytes);
    guess?.source.opened?.(node);
    // Someone who opens one of its files much later is not the program that a scan followed.
    if (guess && (!(guess.source instanceof Scan) || this.#isListed(guess.source))) this.#promote(guess.source);
    return guess !== undefined;
  }

  #isListed(source: Source): boolean {
    return this.clock.nowMs() - (this.#sources.get(source) ?? Number.NEGATIVE_INFINITY) <= IDLE_SOURCE_MS;
  }

  #promote(source: Source): void {
    this.#promoted.add(source);
    if (this.#kinds.get(source) === "spreads") this.#spreadBusyUntilMs = this.clock.nowMs() + SPREAD_BUSY_MS;
    setLatest(this.#sources, source, this.clock.nowMs(), MAX_SOURCES);
  }

  #followGroup(group: Id, member: Id): void {
    const known = this.#groups.get(group);
    const list = known ?? new FileList(this.catalog, new Account(this.clock, 4 * MB, this.#accounts.groups), group);
    // A second member in a row is as good a sign as a guess that was used.
    if (known && !known.account.isProven && [...this.#sources.keys()].at(-1) === known && this.#lastMember !== member)
      known.account.used(1024);
    this.#lastMember = member;
    setLatest(this.#groups, group, list, 16 * MAX_SOURCES);
    list.accessed(member, this.clock.nowMs());
    this.#promote(list);
  }

  #followHabit({ parent, name }: Known): void {
    const places = this.habits.after(keyOf(parent, name), HABIT_FILES).map(placeOf);
    if (places.length === 0) return;
    if (this.#habit) this.#sources.delete(this.#habit);
    this.#habit = new NameList(this.catalog, this.#accounts.habits, places);
    this.#promote(this.#habit);
  }
}

function isTrusted({ account, isEvident = false }: Source): boolean {
  return isEvident || account.isProven;
}
