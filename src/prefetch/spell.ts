import type { Id } from "../protocol/ids.js";
import { isLarge } from "./large-files.js";
import type { Scan } from "./scan.js";
import type { Catalog, Known } from "./source.js";
import { Spread } from "./spread.js";

const MAX_LISTED = 50_000;

/** `scans` follow a program that goes through everything, and `spreads` one that picks what it needs. */
export type ScanKind = "scans" | "spreads";

export interface SpellPorts {
  readonly catalog: Catalog;
  newScan(kind: ScanKind): Scan;
  /** Moves a scan to the head of the prefetch list. */
  promote(scan: Scan): void;
}

/** Calls in quick succession, and the scans that they give reason for. */
export class Spell {
  /** How many calls are under way, and when the last one ended. */
  busy = 0;
  endMs = Number.NEGATIVE_INFINITY;
  /** A call has had to wait for the server, or would have but for a guess. */
  hasMissed = false;
  readonly #listed = new Set<Id>();
  /** The file that was opened last, until it has been read through. */
  #reading: Known | undefined;
  /** The last file that was small, or was read through. */
  #lastTaken: Known | undefined;
  #hasReadLarge = false;
  #lastStale: { readonly directory: Id; readonly id: Id } | undefined;
  #scan: Scan | undefined;
  /** Apart, since a program may look at all the names in a tree and open a few files in one corner of it. */
  readonly #spreads: Partial<Record<"names" | "files", { readonly spread: Spread; scan?: Scan }>> = {};

  constructor(private readonly ports: SpellPorts) {}

  listed(directory: Known): void {
    if (this.#listed.size < MAX_LISTED) this.#listed.add(directory.id);
    this.#scan?.visited(directory.id);
    if (this.hasMissed) this.#followWalk(directory);
  }

  /** The cached attributes of something in a directory were out of date. A second such miss in a row is a scan of it. */
  foundStale(directory: Known, id: Id): void {
    const isSecond = this.#lastStale?.directory === directory.id && this.#lastStale.id !== id;
    this.#lastStale = { directory: directory.id, id };
    this.hasMissed = true;
    if (this.#listed.has(directory.id)) this.#followWalk(directory);
    if (isSecond) this.#ownScan().addDirectory(directory.id);
    if (this.#scan?.covers(directory.id)) this.#ownScan().visited(directory.id);
  }

  /** A colleague has changed something in this directory. */
  changed(directory: Id): void {
    this.#scan?.changed(directory);
    for (const { scan } of Object.values(this.#spreads)) scan?.changed(directory);
  }

  /**
   * Two files in a row from one directory are a scan of it. In a tree that is being walked, one is enough. Large files count
   * only after one has been read through.
   */
  opened(file: Known): void {
    this.#reading = file;
    if (isLarge(file) && !this.#hasReadLarge) return;
    const isSecond = this.#lastTaken?.parent === file.parent && this.#lastTaken.id !== file.id;
    if (!isLarge(file)) this.#lastTaken = file;
    if (!this.hasMissed || !(isSecond || this.#scan?.covers(file.parent))) return;
    const scan = this.#ownScan();
    scan.readsFiles = true;
    scan.addDirectory(file.parent);
    if (isLarge(file)) scan.addLargeFiles();
    scan.visited(file.parent);
    scan.opened(file);
  }

  /** Returns whether it is the file that was opened last. */
  readThrough(id: Id): boolean {
    const file = this.#reading;
    if (file?.id !== id) return false;
    this.#lastTaken = file;
    this.#hasReadLarge ||= isLarge(file);
    this.#reading = undefined;
    return true;
  }

  /** A name or a small file in a directory was not cached, or only thanks to a guess. */
  missed(what: "names" | "files", directory: Id): void {
    if (this.#listed.has(directory) && this.#scan?.covers(directory)) return;
    this.#spreads[what] ??= { spread: new Spread(this.ports.catalog) };
    const found = this.#spreads[what];
    for (const root of found.spread.add(directory)) {
      found.scan ??= this.ports.newScan("spreads");
      found.scan.readsFiles = what === "files";
      found.scan.addTree(root);
    }
    if (!found.scan) return;
    found.scan.visited(directory);
    this.ports.promote(found.scan);
  }

  /** A directory listed after its parent is a walk of the tree, from the highest directory listed in this spell. */
  #followWalk({ parent }: Known): void {
    const { catalog } = this.ports;
    const listed = this.#listed;
    if (!listed.has(parent)) return;
    let root = parent;
    for (
      let steps = 0, above = catalog.describe(root)?.parent;
      above && listed.has(above) && steps < listed.size;
      steps++
    ) {
      root = above;
      above = catalog.describe(root)?.parent;
    }
    this.#ownScan().addTree(root);
  }

  #ownScan(): Scan {
    this.#scan ??= this.ports.newScan("scans");
    this.ports.promote(this.#scan);
    return this.#scan;
  }
}
