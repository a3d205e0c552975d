/**
 * What to fetch next. The cache manager tells it of accesses and asks it for requests; it touches no network and no disk.
 *
 * As in the paper, an access moves its file's group to the head of the prefetch list. Scans and habits put lists there too.
 * Each list has an allowance of bytes that grows when its files are used, so a wrong guess costs little and stops by itself.
 */

import type { Clock } from "../platform/clock.js";
import { setLatest } from "../platform/latest.js";
import type { Id } from "../protocol/ids.js";
import { Account } from "./account.js";
import { FileList } from "./file-list.js";
import { Guesses } from "./guesses.js";
import { type Habits, keyOf, placeOf } from "./habits.js";
import { isSmall } from "./kinds.js";
import { NameList } from "./name-list.js";
import { MAX_SOURCES, PrefetchList } from "./prefetch-list.js";
import { Revisions } from "./revisions.js";
import { Samples } from "./samples.js";
import { Scan } from "./scan.js";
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
const HABIT_FILES = 64;
/** The most that one miss lets a scan spend. */
const MAX_IDLE_BYTES = MB / 4;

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
  readonly #list: PrefetchList;
  readonly #groups = new Map<Id, FileList>();
  readonly #guesses = new Guesses();
  /** Files whose contents are on their way. */
  readonly #coming = new Set<Id>();
  readonly #askedBy = new WeakMap<Request, Source>();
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

  constructor(
    private readonly clock: Clock,
    private readonly catalog: Catalog,
    private readonly habits: Habits,
    private readonly settings: () => PrefetchSettings,
  ) {
    this.#list = new PrefetchList(clock);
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
        this.#list.classify(scan, kind);
        return scan;
      },
      isSampled: (file) => this.#samples.covers(file, clock.nowMs()),
      promote: (scan) => this.#promote(scan),
    };
    this.#spell = new Spell(this.#spellPorts);
  }

  get isIdle(): boolean {
    return this.#list.isEmpty;
  }

  /** What the next listing is reckoned to take on the link. */
  get listingBytes(): number {
    return this.#guesses.listingBytes;
  }

  /** A program has begun to open a file, or to list a directory. `ended` must follow. */
  began({ node, isMiss, roundTripBytes = 0 }: Access): void {
    const { prefetch } = this.settings();
    const spell = this.#enterSpell();
    if (prefetch === "off") return;
    if (isMiss) this.#list.wakeAll();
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
    this.#guesses.chargeOnce(this.#steps, id, bytes);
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
    for (const source of this.#list.inTurn((other) => this.#isPressing(other))) {
      if (pressingOnly ? !this.#isPressing(source) : provenOnly && !isTrusted(source)) continue;
      const { account } = source;
      const bytes = isCrowded && this.#isPressing(source) ? account.thriftyBytes() : account.allowanceBytes();
      let request: Request | undefined;
      do request = source.next(bytes);
      while (request?.kind === "contents" && this.#coming.has(request.id));
      if (request) return this.#send(source, request);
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
    if (!source) return;
    this.#land(source, request);
    if (request.kind !== "listing") source.finished(request, undefined);
    else {
      const entries = isCutShort ? MAX_GUESSED_ENTRIES : this.catalog.countChildren(request.id);
      source.finished(request, this.#guesses.recharge(request.id, entries));
    }
    this.#list.touch(source);
  }

  /**
   * In place of `finished`, if the cache has no room for a request. Its source then rests until a program's own miss may have made
   * some. False if the source cannot take it back.
   */
  putBack(request: Request): boolean {
    const source = this.#askedBy.get(request);
    if (request.kind !== "contents" || !source?.putBack) return false;
    this.#land(source, request);
    this.#guesses.refund(source, request.id, bytesOf(request.ranges));
    source.putBack(request.id);
    this.#list.rest(source);
    return true;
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

  #send(source: Source, request: Request): Request {
    this.#askedBy.set(request, source);
    this.#list.fly(source, request, 1);
    this.#guesses.charge(source, request);
    if (request.kind === "contents") this.#coming.add(request.id);
    return request;
  }

  #land(source: Source, request: Request): void {
    this.#list.fly(source, request, -1);
    if (request.kind === "contents") this.#coming.delete(request.id);
  }

  #credit(node: Known): boolean {
    const source = this.#guesses.credit(node.id);
    if (!source) return false;
    source.opened?.(node);
    // Someone who opens one of its files much later is not the program that a scan followed.
    if (!(source instanceof Scan) || this.#list.has(source)) this.#promote(source);
    return true;
  }

  #promote(source: Source): void {
    this.#promoted.add(source);
    this.#list.promote(source);
  }

  #followGroup(group: Id, member: Id): void {
    const known = this.#groups.get(group);
    const list = known ?? new FileList(this.catalog, new Account(this.clock, 4 * MB, this.#accounts.groups), group);
    // A second member in a row is as good a sign as a guess that was used.
    if (known && !known.account.isProven && this.#list.head === known && this.#lastMember !== member)
      known.account.used(1024);
    this.#lastMember = member;
    setLatest(this.#groups, group, list, 16 * MAX_SOURCES);
    list.accessed(member, this.clock.nowMs());
    this.#promote(list);
  }

  #followHabit({ parent, name }: Known): void {
    const places = this.habits.after(keyOf(parent, name), HABIT_FILES).map(placeOf);
    if (places.length === 0) return;
    if (this.#habit) this.#list.remove(this.#habit);
    this.#habit = new NameList(this.catalog, this.#accounts.habits, places);
    this.#promote(this.#habit);
  }
}

function isTrusted({ account, isEvident = false }: Source): boolean {
  return isEvident || account.isProven;
}
