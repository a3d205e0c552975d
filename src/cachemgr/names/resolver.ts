import type { Clock } from "../../platform/clock.js";
import { MAX_SCANNED_ENTRIES } from "../../prefetch/source.js";
import { isDirectory, isRegular } from "../../protocol/attributes.js";
import { FsError } from "../../protocol/errors.js";
import { type Id, isReadOnly, NONE } from "../../protocol/ids.js";
import { PATIENCE_MS } from "../../protocol/limits.js";
import type { Name } from "../../protocol/names.js";
import type { Traffic } from "../../protocol/priorities.js";
import type { Interruptible } from "../file-system.js";
import { type Entry, volumeOf } from "../log/entry.js";
import type { Log } from "../log/log.js";
import { recent } from "../recent.js";
import type { Sessions } from "../session/sessions.js";
import { ignore, inTurns, SharedRequests, type Waiting } from "../waiting.js";
import type { Writeback } from "../writeback/writeback.js";
import type { KeptListings } from "./kept-listings.js";
import type { Metadata } from "./metadata.js";
import { NameWaits } from "./name-waits.js";
import type { PackedEntries } from "./packed-entries.js";
import type { Ahead, Guess, Refresher } from "./refresher.js";
import type { View } from "./view.js";

/** When a promise has run out, those of this many siblings are renewed with it. */
const SIBLINGS = 1000;
const LOOKUPS_BEFORE_LISTING = 8;
const MAX_LISTINGS = 3;

/** Runs a wait for a name in a directory, or with `stale` for the attributes of that node in it. */
export type DuringMiss = (directory: Id, stale: Id | undefined, wait: (ahead: Ahead) => Promise<void>) => Promise<void>;

type Moment = number;

const isOvertaken = (entry: Entry): boolean => entry.overtaken;

/**
 * Decides when the cache can answer and when the server must be asked. After one of these calls the view is as fresh as
 * it can be had: covered by a promise, just confirmed, or the best there is while the server is silent.
 */
export class Resolver {
  /** Of the questions about attributes and names, those that the cache could answer, and the rest. */
  readonly counts = { hits: 0, misses: 0 };
  readonly #nodes = new SharedRequests<Id>();
  readonly #names = new SharedRequests<string>();
  readonly #lookups = recent<Id, number>(1000);
  readonly #listings = new SharedRequests<Id>();
  /** Directories that a colleague is changing so fast that the last reply about them brought no promise. */
  readonly #restless = recent<Id, true>(1000);
  readonly #waits: NameWaits;

  constructor(
    private readonly clock: Clock,
    private readonly sessions: Sessions,
    private readonly metadata: Metadata,
    private readonly log: Log,
    private readonly view: View,
    private readonly kept: KeptListings,
    private readonly refresher: Refresher,
    private readonly writeback: Writeback,
    private readonly duringMiss: DuringMiss,
  ) {
    this.#waits = new NameWaits(clock);
  }

  /** How long the view of a node can be relied on. */
  validMs(id: Id): number {
    const { volume, promises } = this.sessions.of(id);
    if (isReadOnly(volume)) return this.metadata.get(id) ? Number.POSITIVE_INFINITY : 0;
    if (this.view.isLocal(id) && !promises.wasCalledBack(id)) return Number.POSITIVE_INFINITY;
    return promises.remainingMs(id);
  }

  /** Whether a colleague is changing the names in a directory at this moment, and nothing else about it. */
  isChanging(id: Id): boolean {
    return this.sessions.promisesOf(id).outlineMs(id) > 0;
  }

  /** How long the view of a name can be relied on. */
  nameValidMs(directory: Id, name: Name): number {
    if (this.log.nodeAt(directory, name) !== undefined || this.view.isLocal(directory)) return Number.POSITIVE_INFINITY;
    const entry = this.metadata.entry(directory, name);
    if (!entry) return 0;
    const validMs = this.validMs(directory);
    if (entry.current && validMs > 0) return validMs;
    // To take a name from a node is to change that node. The directory still says who may see it.
    if (!this.#isNamed(entry.node, directory, name)) return 0;
    return Math.min(this.validMs(entry.node), validMs || this.sessions.promisesOf(directory).outlineMs(directory));
  }

  /** Marks the start of a call, which can rely on whatever is asked from now on, with or without a promise. */
  now(): Moment {
    return this.refresher.requests;
  }

  /** As `node`, for one that a call has just found by its name. By the last try, even a vague answer is better than none. */
  found(id: Id, began: Moment, isLastTry: boolean, caller: Interruptible | undefined): Waiting {
    const shown = this.refresher.shownSince(id, began);
    return shown === "exact" || (shown && isLastTry) ? this.unmask(this.log.ofNode(id), caller) : this.node(id, caller);
  }

  node(id: Id, caller?: Interruptible): Waiting {
    const unmasking = this.unmask(this.log.ofNode(id), caller);
    return unmasking ? unmasking.then(() => this.#confirm(id, caller)) : this.#confirm(id, caller);
  }

  #confirm(id: Id, caller: Interruptible | undefined): Waiting {
    return this.#count(this.#isKnown(id) || this.view.isLocal(id)) ? undefined : this.#askFor(id, caller);
  }

  async #askFor(id: Id, caller: Interruptible | undefined): Promise<void> {
    const need = { what: "attributes", node: id } as const;
    const known = this.view.node(id);
    // The kernel asks for a directory before it asks for a name in it.
    if (this.#waits.expectsNew(id) && !this.#restless.has(id) && !this.sessions.of(id).isSilent)
      this.list(id, "fetch-directory").catch(ignore);
    await this.duringMiss(known?.parent ?? NONE, id, () =>
      this.sessions.of(id).consult(known !== undefined, () => this.#validate(id), caller, need),
    );
    if (this.refresher.isDenied(id)) throw new FsError("EACCES", "this user may not list the directories above that");
    await this.unmask(this.log.ofNode(id), caller);
  }

  /** An update whose reply is late stays laid over the view, where it could hide a colleague's later one. */
  unmask(entries: readonly Entry[], caller: Interruptible | undefined): Waiting {
    const overtaken = this.log.hasOvertaken ? entries.find(isOvertaken) : undefined;
    const replies = overtaken && this.writeback.lateReplies(entries);
    if (!overtaken || !replies?.length) return undefined;
    return this.sessions
      .at(volumeOf(overtaken))
      .attempt(PATIENCE_MS, () => Promise.all(replies), caller)
      .then(ignore);
  }

  /** Asks without waiting for the answer. */
  nodeSoon(id: Id): void {
    if (!this.#isKnown(id) && !this.sessions.of(id).isSilent) this.#validate(id).catch(ignore);
  }

  /** The entries of a changing directory that cannot be looked up without a wait. They are asked for meanwhile. */
  unsure(directory: Id, entries: PackedEntries): Set<Name> | undefined {
    if (!this.isChanging(directory)) return undefined;
    const isCovered = this.sessions.promisesOf(directory).covering();
    const stale = entries.whose((id) => !isCovered(id) && this.#isStale(id));
    const ids = stale.map(({ id }) => id);
    this.refresher.validate(ids, "attributes").catch(ignore);
    return new Set(stale.map(({ name }) => name));
  }

  name(directory: Id, name: Name, caller?: Interruptible): Waiting {
    this.metadata.setGuess(directory, false);
    const named = this.log.ofName(directory, name);
    const unmasking = this.unmask(
      this.view.isLocal(directory) ? named.concat(this.log.ofNode(directory)) : named,
      caller,
    );
    return unmasking
      ? unmasking.then(() => this.#confirmName(directory, name, caller))
      : this.#confirmName(directory, name, caller);
  }

  #confirmName(directory: Id, name: Name, caller: Interruptible | undefined): Waiting {
    return this.#count(this.nameValidMs(directory, name) > 0) ? undefined : this.#askForName(directory, name, caller);
  }

  async #askForName(directory: Id, name: Name, caller: Interruptible | undefined): Promise<void> {
    const satisfied = (): boolean => this.nameValidMs(directory, name) > 0;
    const listed = this.metadata.get(directory)?.listedAt !== undefined;
    if (!listed) this.#countLookup(directory);
    const ask = async (ahead: Ahead): Promise<void> => {
      const id = this.view.entry(directory, name) ?? NONE;
      const isScan = listed && id !== NONE && this.#waits.isScanning(directory, name);
      // A restless directory's listing would be outdated at once, and each new name in it costs further round trips to its writer.
      const isAlone = this.#restless.has(directory) && !isScan;
      // Its node can be confirmed without a word from the directory's writer.
      if (!isScan && this.isChanging(directory) && this.#isNamed(id, directory, name)) {
        await this.#validate(id);
        if (satisfied()) return;
      }
      // What lies behind a name that was known is probably cached.
      const lookup = (): Promise<void> =>
        this.refresher.lookup(directory, name, isAlone, id === NONE ? ahead : undefined);
      if (listed && !isAlone) await this.list(directory, "fetch-directory", satisfied);
      else await this.#names.run(`${directory}/${name}`, satisfied, lookup);
      this.#noteReply(directory);
      if (id !== NONE) this.#waits.endedForKnown(directory, name);
      else if (listed) this.#waits.endedForNew(directory);
    };
    const need = { what: "names", node: directory } as const;
    await this.duringMiss(directory, undefined, (ahead) =>
      this.sessions.of(directory).consult(this.#hasFallback(directory, name), () => ask(ahead), caller, need),
    );
  }

  /** Brings a directory's entries up to date, and their nodes with them: in a changing one, only to see which are shown. */
  async entries(directory: Id, caller?: Interruptible): Promise<void> {
    this.metadata.setGuess(directory, false);
    await this.unmask(this.log.touching(directory), caller);
    const isStillHere = (id: Id): boolean => this.metadata.get(id) !== undefined;
    // A node that turns out to be gone may have left its name to another.
    for (let began = this.now(), tries = 0; tries < MAX_LISTINGS; tries++) {
      const checked = await this.#listAndCheck(directory, caller, began);
      if (this.isListed(directory) || this.sessions.of(directory).isSilent) return;
      this.#waits.endedForKnown(directory);
      if (checked.every(isStillHere)) return;
    }
  }

  /** Returns the nodes that had to be asked about. */
  async #listAndCheck(directory: Id, caller: Interruptible | undefined, began: Moment): Promise<Id[]> {
    const need = { what: "names", node: directory } as const;
    if (!this.#count(this.isListed(directory))) {
      const listed = this.metadata.get(directory)?.listedAt !== undefined;
      await this.sessions.of(directory).consult(listed, () => this.list(directory, "fetch-directory"), caller, need);
    }
    const isChanging = this.isChanging(directory);
    const stale: Id[] = [];
    const isCovered = this.sessions.promisesOf(directory).covering();
    await inTurns(this.clock, this.kept.nodesIn(directory), (id) => {
      if (isCovered(id) || !this.#isStale(id)) return;
      const shown = this.refresher.shownSince(id, began);
      if (shown !== "exact" && ((!isChanging && !shown) || this.#mayBeHidden(id))) stale.push(id);
    });
    if (stale.length === 0) return stale;
    await this.duringMiss(directory, stale[0], () =>
      this.sessions.of(directory).consult(true, () => this.refresher.validate(stale, "attributes"), caller, need),
    );
    return stale;
  }

  isListed(directory: Id): boolean {
    return this.view.isLocal(directory) || (this.validMs(directory) > 0 && this.metadata.isListed(directory));
  }

  /** Brings a listing up to date, however long that takes. One that is on its way is raised, not asked for again. */
  async list(directory: Id, traffic: Traffic, satisfied = (): boolean => this.isListed(directory)): Promise<void> {
    this.metadata.setGuess(directory, false);
    if (satisfied()) return;
    this.refresher.raiseListing(directory, traffic);
    await this.#listings.run(directory, satisfied, () => this.refresher.list(directory, traffic));
  }

  /** As `entries`, on a guess, and so for no more than `maxEntries`. */
  async guess(directory: Id, maxEntries: number, traffic: Traffic): Promise<void> {
    if (!this.isListed(directory)) await this.#guessListing(directory, traffic, { maxEntries, glance: false });
    // Only now, since a file that a rename has replaced must pass on its cached version before it is found gone.
    if (!this.isListed(directory)) return;
    const stale: Id[] = [];
    let looked = 0;
    for (const [, id] of this.view.entries(directory)) {
      if (this.#isStale(id)) stale.push(id);
      if (stale.length === maxEntries || ++looked === MAX_SCANNED_ENTRIES) break;
    }
    await this.refresher.validate(stale, traffic);
  }

  /** Brings a listing up to date, if that takes no pull. */
  async glance(directory: Id, maxEntries?: number): Promise<void> {
    await this.#guessListing(directory, "prefetch", { maxEntries, glance: true });
  }

  /** A name whose node has been found gone may have passed to another, so the cache has no answer for it. */
  #hasFallback(directory: Id, name: Name): boolean {
    const id = this.view.entry(directory, name);
    return id === NONE || (id !== undefined && this.view.node(this.view.resolve(id)) !== undefined);
  }

  #noteReply(id: Id): void {
    if (this.validMs(id) > 0) this.#restless.delete(id);
    else if (isDirectory(this.metadata.get(id)?.node.mode ?? 0)) this.#restless.set(id, true);
  }

  #isKnown(id: Id): boolean {
    return this.validMs(id) > 0 || this.isChanging(id);
  }

  #mayBeHidden(id: Id): boolean {
    const node = this.metadata.get(id)?.node;
    return !node || (isRegular(node.mode) && node.version === NONE);
  }

  #isNamed(id: Id, directory: Id, name: Name): boolean {
    const node = id === NONE ? undefined : this.metadata.get(id)?.node;
    return node?.parent === directory && node.name === name;
  }

  #isStale(id: Id): boolean {
    return !this.#isKnown(id) && !this.view.isLocal(id);
  }

  #guessListing(directory: Id, traffic: Traffic, options: Guess): Promise<void> {
    // A caller of `list` takes on trust a request that began after its own call, so this must never follow another.
    const running = this.#listings.running(directory);
    if (running) return running;
    if (!this.metadata.wasVisited(directory) && !this.#lookups.has(directory)) this.metadata.setGuess(directory, true);
    const start = (): Promise<void> => this.refresher.list(directory, traffic, options);
    return this.#listings.run(directory, () => true, start);
  }

  #count(isHit: boolean): boolean {
    if (isHit) this.counts.hits++;
    else this.counts.misses++;
    return isHit;
  }

  /** A large directory in which names are asked for one after another is listed in the background. */
  #countLookup(directory: Id): void {
    const count = (this.#lookups.get(directory) ?? 0) + 1;
    this.#lookups.set(directory, count);
    if (count % LOOKUPS_BEFORE_LISTING === 0 && !this.sessions.of(directory).isSilent)
      this.list(directory, "revalidate").catch(ignore);
  }

  #validate(id: Id): Promise<void> {
    const start = (): Promise<void> => this.refresher.validate([id, ...this.#lapsedSiblings(id)], "attributes");
    return this.#nodes.run(id, () => this.#isKnown(id), start).then(() => this.#noteReply(id));
  }

  #lapsedSiblings(id: Id): Id[] {
    const promises = this.sessions.promisesOf(id);
    const parent = this.metadata.get(id)?.node.parent;
    if (!parent || promises.wasCalledBack(id)) return [];
    const lapsed: Id[] = [];
    let looked = 0;
    for (const [, sibling] of this.metadata.entries(parent)) {
      if (sibling !== id && this.validMs(sibling) === 0 && !promises.wasCalledBack(sibling)) lapsed.push(sibling);
      if (++looked >= SIBLINGS) break;
    }
    return lapsed;
  }
}
