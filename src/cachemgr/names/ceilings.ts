import { type Principal, READING_RIGHTS, Right, rightsUnder } from "../../protocol/access.js";
import { isSnapshotDirectory, type Mount } from "../../protocol/attributes.js";
import { type Id, isReadOnly, NONE, sourceOf } from "../../protocol/ids.js";
import type { Interruptible } from "../file-system.js";
import type { Observers } from "../observers.js";
import { recent } from "../recent.js";
import type { Link } from "../session/link.js";
import type { Sessions } from "../session/sessions.js";
import type { Store } from "../store/store.js";
import { Table } from "../store/table.js";
import { ignore } from "../waiting.js";
import type { Metadata } from "./metadata.js";

const REMEMBERED = 20_000;

export interface CeilingParts {
  readonly store: Store;
  readonly metadata: Metadata;
  readonly sessions: Sessions;
  readonly observers: Observers;
  principal(): Principal;
}

/**
 * The most that a directory of a read-only volume gives, whatever its own list says. No promise covers such a volume. So a
 * snapshot's are asked of its source, and hold until that session ends or is told that the user has lost a right.
 */
export class Ceilings {
  /** Those that were last heard to be lower than reading, which hold while the server is out of reach. */
  readonly #lowered: Table<number>;
  readonly #known = recent<Id, { readonly rights: number; readonly principal: Principal }>(REMEMBERED);
  /** The directories, and whole snapshots, that each session has answered for. */
  readonly #confirmed = new WeakMap<Link, Set<number>>();

  constructor(private readonly parts: CeilingParts) {
    this.#lowered = new Table(parts.store, "ceilings");
  }

  /** As far as the cache knows. */
  of(directory: Id): number {
    const principal = this.parts.principal();
    const known = this.#known.get(directory);
    if (known?.principal === principal) return known.rights;
    const rights = this.#isReachable(directory, principal) ? (this.#lowered.get(directory) ?? READING_RIGHTS) : 0;
    this.#known.set(directory, { rights, principal });
    return rights;
  }

  /** Asks unless the answer is current and `isEnough`, since nobody tells of a right that has come back. */
  async confirm(directory: Id, isEnough: boolean, caller: Interruptible | undefined): Promise<void> {
    const { metadata, sessions } = this.parts;
    const snapshot = metadata.volumeOf(directory);
    if (snapshot === undefined || this.#isRelease(snapshot)) return;
    const source = sessions.at(sourceOf(snapshot));
    const confirmed = source.link?.promises.hasLease ? this.#confirmed.get(source.link) : undefined;
    if (isEnough && (confirmed?.has(directory) || confirmed?.has(snapshot))) return;
    const ask = (): Promise<void> => source.withLink((link) => this.#ask(link, snapshot, directory));
    await source.consult(true, ask, caller, { what: "attributes", node: directory });
  }

  /** Asks about a snapshot's root without waiting for the answer, since a program that has listed snapshots may go into each. */
  confirmSoon({ volume, root }: Mount): void {
    if (isReadOnly(volume)) this.confirm(root, true, undefined).catch(ignore);
  }

  /** The user has lost a right in that session's volume. */
  async doubt(link: Link): Promise<void> {
    if (this.#confirmed.delete(link)) await this.parts.observers.invalidate("everything");
  }

  async #ask(link: Link, snapshot: number, directory: Id): Promise<void> {
    // An answer that `doubt` overtakes goes into a set that has been dropped.
    const confirmed = this.#confirmed.get(link) ?? new Set<number>();
    this.#confirmed.set(link, confirmed);
    const { rights, everywhere } = await link.call("snapshotRights", { snapshot, directory }, "attributes").reply;
    if (confirmed.size >= REMEMBERED) confirmed.clear();
    confirmed.add(everywhere ? snapshot : directory);
    if (rights === (this.#lowered.get(directory) ?? READING_RIGHTS)) return;
    if (rights === READING_RIGHTS) this.#lowered.delete(directory);
    else this.#lowered.set(directory, rights);
    this.#known.delete(directory);
  }

  #isRelease(volume: number): boolean {
    const { metadata } = this.parts;
    const point = metadata.get(metadata.mounts.ofVolume(volume)?.point ?? NONE)?.node;
    const holder = point && metadata.get(point.parent)?.node;
    return holder !== undefined && !isSnapshotDirectory(holder);
  }

  #isReachable(directory: Id, principal: Principal): boolean {
    const parentOf = (id: Id): Id => this.parts.metadata.get(id)?.node.parent ?? NONE;
    for (let id = parentOf(directory); id !== NONE; id = parentOf(id))
      if (!(rightsUnder(this.parts.metadata.get(id)?.node.access, principal) & Right.list)) return false;
    return true;
  }
}
