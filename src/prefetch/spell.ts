import type { Id } from "../protocol/ids.js";
import { extensionOf, isLarge, isMedium, isSmall, MAX_SMALL_BYTES } from "./kinds.js";
import { Depth, LISTING_BYTES, type Scan } from "./scan.js";
import type { Catalog, Known } from "./source.js";
import { Spread } from "./spread.js";
import { Taste } from "./taste.js";
import { Trail } from "./trail.js";
import { Walk } from "./walk.js";

/** Calls that follow each other this closely come from a program, not from a person. */
export const PROGRAM_GAP_MS = 100;
/** Writing and other calls that say little join two finds of stale attributes this far apart at most, since they may be another program's. */
const MAX_STIRRED_MS = 2000;
const MAX_REMEMBERED = 50_000;
const MAX_SPREADS = 10;
const SIDE_BYTES = 256 * 1024;
/** A right guess at a file saves a round trip. A spread of medium files risks no more than this many for it. */
const MAX_STAKE = 16;

/** `scans` follow a program that goes through everything, and `spreads` one that picks what it needs. */
export type ScanKind = "scans" | "spreads";

type Side = "rest" | "branch";

export interface SpellPorts {
  readonly catalog: Catalog;
  newScan(kind: ScanKind, fetches: (file: Known) => boolean, startBytes?: number): Scan;
  /** Whether the program seems to want only the ends of such a file. */
  isSampled(file: Known): boolean;
  /** Moves a scan to the head of the prefetch list. */
  promote(scan: Scan): void;
}

/** Calls in quick succession, and the scans that they give reason for. */
export class Spell {
  /** How many calls are under way, and when the last one ended. */
  #busy = 0;
  #endMs = Number.NEGATIVE_INFINITY;
  #stirredAtMs = Number.NEGATIVE_INFINITY;
  /** A call has had to wait for the server, or would have but for a guess. */
  #hasMissed = false;
  /** So has a listing of a directory that no program had listed, which shows that this one goes where it has not been. */
  #isExploring = false;
  /** The last stale node, unless a program has listed it. Confirming it also confirms a guessed listing, which is then no miss. */
  #unvisited: Id | undefined;
  readonly #walk: Walk;
  readonly #taste: Taste;
  readonly #opened = new Set<Id>();
  readonly #trail = new Trail();
  /** As of the last miss. */
  #roundTripBytes = Number.POSITIVE_INFINITY;
  #hasFoundStale = false;
  #scan: Scan | undefined;
  /**
   * With allowances of their own, so that none can starve another: a scan of the `rest` of a tree of which the program may want
   * one branch, and one of the program's `branch` when the main scan has spent its allowance elsewhere.
   */
  readonly #sides = new Map<Side, { readonly root: Id; readonly scan: Scan }>();
  /**
   * One for names, one for small files, and one for each extension of medium ones. They are apart, since a program may look at
   * all the names in a tree and open a few files in one corner of it.
   */
  readonly #spreads = new Map<string, { readonly spread: Spread; scan?: Scan }>();

  constructor(private readonly ports: SpellPorts) {
    this.#walk = new Walk(ports.catalog);
    this.#taste = new Taste(ports.catalog);
  }

  isOver(nowMs: number): boolean {
    return this.#busy === 0 && nowMs - this.#endMs > PROGRAM_GAP_MS;
  }

  /** Whether stale attributes that are found now belong to it: a program may write many files between two such finds. */
  takesStale(nowMs: number): boolean {
    return !this.isOver(nowMs) || nowMs - this.#stirredAtMs <= PROGRAM_GAP_MS;
  }

  began(): void {
    this.#busy++;
  }

  /** Whether they count as calls, as for `read`. */
  countsReadsOf(id: Id): boolean {
    const file = this.#trail.reading(id)?.file;
    return file !== undefined && (!isLarge(file) || this.ports.isSampled(file));
  }

  ended(nowMs: number): void {
    this.#busy--;
    this.#endMs = nowMs;
  }

  stirred(nowMs: number): void {
    if (this.#hasFoundStale && this.takesStale(nowMs) && nowMs - this.#endMs < MAX_STIRRED_MS)
      this.#stirredAtMs = nowMs;
  }

  /** The file or listing that is being asked for is a miss, or is cached only thanks to a guess. */
  needed(node: Known, isMiss: boolean): void {
    this.#hasMissed = true;
    this.#isExploring ||= isMiss && node.isDirectory && this.#isNew(node.id);
    for (const scan of this.#scans) scan.wentOn();
  }

  listed(directory: Known): void {
    this.#walk.add(directory);
    this.#scan?.visited(directory.id);
    this.#isExploring ||= directory.id === this.#unvisited;
    if (this.#hasMissed) this.#followWalk(directory.id);
  }

  /** The cached attributes of something in a directory were out of date. A second such miss there is a scan of it. */
  foundStale(directory: Known, id: Id): void {
    const isSecond = this.#trail.foundStale(directory.id, id);
    this.#hasFoundStale = true;
    this.#hasMissed = true;
    this.#unvisited = this.ports.catalog.mayBeColleagues(id) ? id : undefined;
    if (this.#walk.has(directory.id)) this.#followWalk(directory.id);
    if (isSecond) this.#ownScan().addDirectory(directory.id);
    if (!this.#covers(directory.id)) return;
    this.#ownScan().visited(directory.id);
    for (const scan of this.#ownScans) scan.wentOn(true);
  }

  /** A colleague has changed a node. */
  changed(id: Id): void {
    const node = this.#opened.has(id) ? undefined : this.ports.catalog.describe(id);
    if (node && !node.isDirectory) for (const scan of this.#scans) scan.changed(node);
  }

  /** A run of files from one directory is a scan of it. In a tree that is being walked, one is enough. `wasNeeded` is as for `needed`. */
  opened(file: Known, wasNeeded: boolean): void {
    const isRun = this.#trail.opened(file, wasNeeded);
    if (this.#opened.size < MAX_REMEMBERED) this.#opened.add(file.id);
    // A right guess saves a round trip whatever the file's size, and a wrong one costs its bytes.
    if (wasNeeded && isSmall(file)) this.#missed("small", file.parent, isSmall);
    if (!this.#trail.counts(file) || !this.#hasMissed || !(isRun || this.#covers(file.parent))) return;
    const scan = this.#ownScan();
    if (this.#taste.opened(file)) for (const other of this.#scans) other.reconsider();
    scan.readsFiles = true;
    for (const side of this.#sides.values()) side.scan.readsFiles = true;
    scan.addDirectory(file.parent);
    if (isLarge(file)) scan.addLargeFiles();
    scan.visited(file.parent);
    scan.opened(file);
  }

  readThrough(id: Id, nowMs: number): void {
    const reading = this.#trail.reading(id);
    if (!reading) return;
    const { file, wasNeeded } = reading;
    this.#trail.readThrough(reading);
    this.#endMs = nowMs;
    if (!wasNeeded || !isMedium(file) || file.size > MAX_STAKE * this.#roundTripBytes) return;
    const extension = extensionOf(file);
    this.#missed(`medium${extension}`, file.parent, (other) => isMedium(other) && extensionOf(other) === extension);
  }

  /**
   * A program waits for a file or a listing, and the link could carry `idleBytes` meanwhile. If a scan was too poor to fetch that, it
   * may spend those: its waste is then no more than the misses have cost.
   */
  waitsFor(node: Known, idleBytes: number): void {
    if (this.#covers(node.parent)) this.#scan?.account.spare(idleBytes);
    this.#roundTripBytes = idleBytes;
    const spread = !node.isDirectory && isSmall(node) ? this.#spreads.get("small")?.scan : undefined;
    if (spread?.covers(node.parent) && isPoor(spread)) spread.account.widen(idleBytes);
    const { bearing } = this.#trail;
    const wasNext = bearing?.file === node && this.#ownScans.map((scan) => scan.missed(bearing)).includes(true);
    if (!this.#scan || !isPoor(this.#scan, node) || (!node.isDirectory && isLarge(node))) return;
    const directory = node.isDirectory ? node.id : node.parent;
    const { branch } = this.#walk.placeOf(directory) ?? {};
    if (wasNext) this.#scan.account.widen(idleBytes);
    if (branch === undefined) return;
    const side = this.#sideScan("branch", branch, this.#depth);
    // A walk needs every listing, but may pick its files.
    if (node.isDirectory && isPoor(side)) side.account.widen(idleBytes);
    side.visited(directory);
    this.ports.promote(side);
  }

  /** The reads of a file that is being played or worked in could go on for ever, so those of a large one count only as a sample. */
  read(id: Id, bytes: number, isSample: boolean, nowMs: number): void {
    const reading = this.#trail.reading(id);
    if (!reading || (isLarge(reading.file) && !isSample)) return;
    this.#endMs = nowMs;
    this.#trail.read(reading, bytes);
  }

  /** A name in a directory was not cached, or only thanks to a guess. `idleBytes` is as for `waitsFor`. */
  missedName(directory: Id, idleBytes: number): void {
    this.#missed("names", directory);
    const scan = this.#spreads.get("names")?.scan;
    if (scan && scan.account.allowanceBytes() < LISTING_BYTES) scan.account.widen(idleBytes);
  }

  #isNew(directory: Id): boolean {
    const { catalog } = this.ports;
    return !catalog.hasStaleListing(directory) || catalog.mayBeColleagues(directory);
  }

  #missed(kind: string, directory: Id, fetches?: (file: Known) => boolean): void {
    if (this.#walk.has(directory) && this.#covers(directory)) return;
    if (!this.#spreads.has(kind) && this.#spreads.size < MAX_SPREADS)
      this.#spreads.set(kind, { spread: new Spread(this.ports.catalog) });
    const found = this.#spreads.get(kind);
    if (!found) return;
    for (const { root, depth } of found.spread.add(directory)) {
      found.scan ??= this.ports.newScan("spreads", fetches ?? (() => false));
      found.scan.readsFiles = fetches !== undefined;
      if (found.scan.covers(root)) found.scan.focusOn(root);
      found.scan.addTree(root, depth);
    }
    if (!found.scan) return;
    found.scan.visited(directory);
    this.ports.promote(found.scan);
  }

  /** `find src` opens the directory that it is run in, and a shell lists that for a pattern. So a walk's top is doubted at first. */
  #followWalk(directory: Id): void {
    const place = this.#walk.placeOf(directory);
    if (!place) return;
    if (place.isOnlyBranch) this.#sideScan("rest", place.top, Depth.careful).leaveOut(place.branch);
    this.#ownScan().addTree(place.isOnlyBranch ? place.branch : place.top, this.#depth);
  }

  get #depth(): Depth {
    return this.#isExploring ? Depth.all : Depth.careful;
  }

  #covers(directory: Id): boolean {
    return this.#ownScans.some((scan) => scan.covers(directory));
  }

  get #scans(): Scan[] {
    return [...this.#ownScans, ...[...this.#spreads.values()].flatMap(({ scan }) => scan ?? [])];
  }

  get #ownScans(): Scan[] {
    return [...(this.#scan ? [this.#scan] : []), ...[...this.#sides.values()].map(({ scan }) => scan)];
  }

  #sideScan(side: Side, root: Id, depth: Depth): Scan {
    const known = this.#sides.get(side);
    const scan = known?.root === root ? known.scan : this.#newScan(SIDE_BYTES);
    if (scan !== known?.scan) this.ports.promote(scan);
    this.#sides.set(side, { root, scan });
    scan.readsFiles = this.#scan?.readsFiles ?? false;
    scan.addTree(root, depth);
    return scan;
  }

  #ownScan(): Scan {
    this.#scan ??= this.#newScan();
    this.ports.promote(this.#scan);
    return this.#scan;
  }

  #newScan(startBytes?: number): Scan {
    const scan = this.ports.newScan("scans", (file) => !isLarge(file) && !this.ports.isSampled(file), startBytes);
    scan.taste = this.#taste;
    return scan;
  }
}

/** It cannot afford a small file, or one like `missed`. */
function isPoor({ account }: Scan, missed?: Known): boolean {
  return account.allowanceBytes() < Math.max(MAX_SMALL_BYTES, missed && !missed.isDirectory ? missed.size : 0);
}
